"""A particle that hops between wells at −1 and 1, seen through heavy noise.

Its posterior is skewed or has two humps, so the moments beyond the variance matter.
"""

import sympy as sp

from nlfgen import Model, Sensor

x = sp.Symbol("x")

model = Model(
    states=[x],
    drift=[x - x**3],
    diffusion=0.5,
    sensors=[Sensor("position", {"y": x}, cov=1)],
    initial_mean=[0],
    initial_cov=0.5,
)
