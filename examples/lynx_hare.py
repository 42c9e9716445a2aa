"""Lotka and Volterra's hares and lynxes in logarithms, from yearly counts of pelts in thousands."""

import math

import sympy as sp

from nlfgen import Model, Sensor

a, b = sp.symbols("a b")  # the logarithms of the hares and of the lynxes
birth, predation, death, growth = sp.symbols("birth predation death growth")

model = Model(
    states=[a, b],
    parameters={birth: 0.55, predation: 0.028, death: 0.80, growth: 0.024},
    drift=[birth - predation * sp.exp(b), growth * sp.exp(a) - death],
    diffusion=0.1,
    sensors=[Sensor("pelts", {"log_hare": a, "log_lynx": b}, cov=0.25**2)],
    initial_mean=[math.log(10), math.log(10)],
    initial_cov=1,
)
