# Heat conduction in a battery of five materials, two of them anisotropic, with a contrast
# of 250,000. No side has a Dirichlet condition. The heat made inside leaves through three
# sides, so the columns `made` and `lost` agree.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: Heat conduction in a battery (NIST)
parameters:
  inside: x < 8 and 0.8 < y < 23.2
  stack: x < 6.1 and 1.6 < y < 21.2
  middle: 3.6 < y < 18.8
  strip: 6.1 < x < 6.5 and 0.8 < y < 21.2
domain:
  shape: grid
  x: [0, 2, 4, 6.1, 6.5, 8, 8.4]
  y: [0, 0.8, 1.6, 3.6, 5.5, 7.4, 9.3, 11.2, 13.1, 15, 16.9, 18.8, 21.2, 23.2, 24]
  regions:
    material1: not inside
    material2: stack and not middle
    material3: stack and middle
    material4: strip
    material5: inside and not stack and not strip
equation:
  A:
    material1: 25
    material2: [[7, 0], [0, 0.8]]
    material3: [[5, 0], [0, 0.0001]]
    material4: 0.2
    material5: 0.05
  f1: {material2: 1, material3: 1, default: 0}
boundary:
  - {where: left, neumann: 0}
  - {where: top, robin: {alpha: 1, g: 3}}
  - {where: right, robin: {alpha: 2, g: 2}}
  - {where: bottom, robin: {alpha: 3, g: 1}}
estimator: {weight: auto}
quantities:
  made: {integral: 1, region: [material2, material3]}
  lost: {flux: all}
stop: {max_elements: 30000}
