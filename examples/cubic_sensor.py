"""A random walk seen through its cube, the benchmark of Luo and Yau (2018).

No finite set of moments describes its posterior, and an EKF that starts at zero never moves.
"""

import sympy as sp

from nlfgen import Model, Sensor

x = sp.Symbol("x")

model = Model(
    states=[x],
    drift=[0],
    diffusion=1,
    sensors=[Sensor("cube", {"dy": x**3}, cov=1, continuous=True)],
    initial_mean=[0],
    initial_cov=0.1,
)
