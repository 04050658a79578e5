# The third derivatives are unbounded along the line x = 0. Degree 1 does not notice;
# with --set method.degree=3 the mesh gathers there.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: A singularity along an interior line (NIST)
parameters: {a: 2.5}
domain: {shape: grid, x: [-1, 0, 1], y: [-1, 0, 1]}
equation: {f1: auto}
exact: cos(pi*y/2) + max(0, x)^a
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
