# A cube without one octant. The solution is singular at the inner corner and along the
# three edges that meet there. Adaptive refinement gives eta ~ dofs^-1/3.
title: Poisson's equation on the Fichera cube
domain: {shape: fichera}
equation: {f1: 1}
stop: {max_elements: 50000}
