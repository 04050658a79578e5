# The solution steps up across a circular arc, over a width of 1/a, and the mesh follows
# the arc. For the steep variant, add --set parameters.a=1000.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: A circular wave front (NIST)
parameters:
  a: 20
  rho: sqrt((x + 0.05)^2 + (y + 0.05)^2)
domain: {shape: square}
equation: {f1: auto}
exact: atan(a*(rho - 0.7))
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
