# Two materials meet like a chequerboard, and the solution grows like r^0.1 from the centre.
# The cells there shrink by many orders of magnitude, which tests the flux recovery against
# round-off. From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: Kellogg's chequerboard (NIST)
parameters:
  R: 161.4476387975881
  g: 0.1
  p: pi/4
  s: -14.92256510455152
domain:
  shape: grid
  x: [-1, 0, 1]
  y: [-1, 0, 1]
  regions:
    first: x > 0 and y > 0
    second: x < 0 and y > 0
    third: x < 0 and y < 0
    fourth: x > 0 and y < 0
equation:
  A: {first: R, third: R, default: 1}
  f1: 0
exact:
  first: r^g * cos((pi/2 - s)*g) * cos((phi - pi/2 + p)*g)
  second: r^g * cos(p*g) * cos((phi - pi + s)*g)
  third: r^g * cos(s*g) * cos((phi - pi - p)*g)
  # Here the angle is measured from the x axis backwards, since phi jumps on that axis.
  fourth: r^g * cos((pi/2 - p)*g) * cos((atan2(y, x) + pi/2 - s)*g)
boundary:
  - {where: all, dirichlet: exact}
stop: {max_elements: 20000}
