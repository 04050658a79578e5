# The L-shape's corner singularity by itself, so that the true error is known.
# For the crack, add --set domain.shape=slit --set parameters.a=1/2.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: The singular function of a re-entrant corner (NIST)
parameters: {a: 2/3}
domain: {shape: lshape}
equation: {f1: 0}
exact: r^a * sin(a*phi)
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
