"""Conforming meshes of triangles and tetrahedra."""
