# A smooth bump, a polynomial of degree 40. Nothing is singular, so a higher degree pays at
# once: try --set method.degree=3.
# From the NIST collection (W. F. Mitchell, Appl. Math. Comput. 220, 2013).
title: A smooth bump (NIST)
parameters: {a: 10}
domain: {shape: square, refine: 1}
equation: {f1: auto}
exact: (16*x*(1 - x)*y*(1 - y))^a
stop: {max_elements: 20000}
