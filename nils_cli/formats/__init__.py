"""Mesh and solution files, in and out."""
