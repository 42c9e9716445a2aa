"""A damped Duffing oscillator, whose uncertainty parts into two wells.

It has no sensor: predictions alone propagate the uncertainty. With sigma = 0, klpf's log_density is
the exact density at each particle (Dutta, Halder and Bhattacharya, eq 34).
"""

import math

import sympy as sp

from nlfgen import Model

x, v, sigma = sp.symbols("x v sigma")

model = Model(
    states=[x, v],
    parameters={sigma: math.sqrt(2 * math.pi)},
    drift=[v, 10 * x - 30 * x**3 - 10 * v],
    diffusion=[0, sigma],
    initial_mean=[0, 0],
    initial_cov=1,
)
