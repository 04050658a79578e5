# The gradient is unbounded along the left side. The Laplacian is not square integrable,
# so the source is posed as -div f2 with f2 = grad u. Cells that keep their shape resolve
# such a line slowly: the rate stays far below 1/2.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: A singularity along the boundary (NIST)
parameters: {a: 0.6}
domain: {shape: square}
equation:
  f2: [a*x^(a - 1), 0]
exact: x^a
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
