# The gradient is unbounded at the re-entrant corner. Adaptive refinement restores the
# optimal rate, eta ~ dofs^-1/2; with --set marking.strategy=uniform it tends to dofs^-1/3.
# The true energy error is sqrt(0.2140758026865 - energy_norm^2).
title: Poisson's equation on the L-shape
domain: {shape: lshape}
equation: {f1: 1}
stop: {max_elements: 50000}
