"""Beneš's model: nonlinear, with two modes, and yet with a known posterior.

That is proportional to cosh(x + c) N(x; m, P), where m and P follow the Kalman filter of a plain
random walk.
"""

import math

import sympy as sp

from nlfgen import Model, Sensor

x, c = sp.symbols("x c")

model = Model(
    states=[x],
    parameters={c: math.log(0.5) / 2},
    drift=[sp.tanh(x + c)],
    diffusion=1,
    sensors=[Sensor("position", {"y": x}, cov=10)],
    initial_mean=[0],
    initial_cov=0,
)
