"""Whole jobs, callable from Python: run, estimate, sweep."""
