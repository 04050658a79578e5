# Convection pushes the solution against the top and the right side, where it falls to zero
# within a layer of width eps.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: Boundary layers from convection (NIST)
parameters: {eps: 0.1}
domain: {shape: grid, x: [-1, 0, 1], y: [-1, 0, 1], refine: 2}
equation:
  A: eps
  b: [2, 1]
  f1: auto
exact: (1 - exp(-(1 - x)/eps)) * (1 - exp(-(1 - y)/eps)) * cos(pi*(x + y))
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
