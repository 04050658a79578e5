# A Gaussian peak, far narrower than the first mesh's cells. For the sharp variant, add
# --set parameters.a=1e5 --set parameters.xc=0.51 --set parameters.yc=0.117.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: A narrow peak (NIST)
parameters: {a: 1000, xc: 0.5, yc: 0.5}
domain: {shape: square}
equation: {f1: auto}
exact: exp(-a*((x - xc)^2 + (y - yc)^2))
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
