# The model problem of Li and Zhang (arXiv 2407.13253), -Laplace u + u + u^3 = f, in three
# dimensions. The amplitude makes the cubic term as large as the diffusion.
title: A cubic nonlinearity on the cube
domain: {shape: cube}
equation:
  c: 1
  nonlinear: u^3
  f1: auto
exact: 5 * sin(pi*x) * sin(pi*y) * sin(pi*z)
stop: {max_elements: 20000}
