"""The cubic sensor on a state that can run away: the second model of Luo and Yau (2018).

Once x is well above zero it reaches infinity in a finite time, so keep runs short.
"""

import sympy as sp

from nlfgen import Model, Sensor

x = sp.Symbol("x")

model = Model(
    states=[x],
    drift=[x**2],
    diffusion=1,
    sensors=[Sensor("cube", {"dy": x**3}, cov=1, continuous=True)],
    initial_mean=[0],
    initial_cov=0.1,
)
