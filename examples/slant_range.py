"""An aircraft in level flight, of which a ground radar measures only the slant range."""

import sympy as sp

from nlfgen import Model, Sensor, dt

x, v, altitude = sp.symbols("x v altitude")

model = Model(
    states=[x, v, altitude],
    transition=[x + v * dt, v, altitude],
    process_cov=0.01,
    sensors=[Sensor("radar", {"range": sp.sqrt(x**2 + altitude**2)}, cov=10)],
    initial_mean=[0, 90, 1100],
    initial_cov=100,
)
