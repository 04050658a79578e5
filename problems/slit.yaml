# A crack along the positive x axis, whose two faces are separate boundaries. The solution
# grows like sqrt(r) from the tip, so uniform refinement gives only dofs^-1/4.
# The true energy error is sqrt(0.3244146865395 - energy_norm^2).
title: Poisson's equation on a slit square
domain: {shape: slit}
equation: {f1: 1}
stop: {max_elements: 50000}
