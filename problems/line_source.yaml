# Convection and reaction, with a source on the line x = 1/2. Such a source is in H^-1 but
# not in L2, so it enters as -div f2, where f2 jumps across the line. The solution has a
# kink there. Try --set estimator.gamma=0 for the other form of the convection term.
title: Convection and reaction with a line source
domain:
  shape: square
  regions: {upstream: x < 0.5}
equation:
  b: [4, 2]
  c: 1
  f1: auto
  f2:
    upstream: [sin(pi*y), 0]
    default: [-sin(pi*y), 0]
exact:
  upstream: x * sin(pi*y)
  default: (1 - x) * sin(pi*y)
stop: {max_elements: 20000}
