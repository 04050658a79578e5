# The model problem of Li and Zhang (arXiv 2407.13253), -Laplace u + u + u^3 = f, solved by
# Newton's method. For this equation eta itself is an upper bound: error_h1 <= eta on
# every level.
title: A cubic nonlinearity on the L-shape
domain: {shape: lshape}
equation:
  c: 1
  nonlinear: u^3
  f1: auto
exact: 5 * (1 - x^2) * (1 - y^2) * r^(2/3) * sin(2*phi/3)
stop: {max_elements: 20000}
