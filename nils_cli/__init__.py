"""Adaptive finite elements for elliptic equations, with an error estimate for any solution."""

__version__ = "0.1.0"
