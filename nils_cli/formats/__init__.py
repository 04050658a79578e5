"""Mesh and solution files, in and out.

A module of `readers` turns one format into a `raw.RawMesh` and judges nothing. `cleaning` mends
and checks that, the same way for every format, and `nodal_values` puts a field on the result.
"""
