"""Two slowly decaying states that share one noise, seen through their sum.

The Kalman filter is exact here, so it shows a particle filter's error (Dutta, Halder and
Bhattacharya, eqs 44 and 45).
"""

import sympy as sp

from nlfgen import Model, Sensor

x1, x2 = sp.symbols("x1 x2")
sd = sp.sqrt(sp.Rational(1, 8))

model = Model(
    states=[x1, x2],
    drift=[-0.05 * x1, -0.05 * x2],
    diffusion=[[sd], [sd]],
    sensors=[Sensor("adder", {"y": x1 + x2}, cov=0.25)],
    initial_mean=[1, 1],
    initial_cov=1,
)
