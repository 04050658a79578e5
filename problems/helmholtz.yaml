# k^2 = 25 lies above the L-shape's first three eigenvalues, so the problem is indefinite.
# The estimator still holds once the mesh resolves the waves. The guaranteed bound does
# not apply, and its column stays empty.
title: An indefinite Helmholtz problem on the L-shape
parameters: {k: 5}
domain: {shape: lshape, refine: 3}
equation:
  c: -k^2
  f1: 1
stop: {max_elements: 30000}
