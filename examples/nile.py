"""The Nile's yearly flow at Aswan as a level that wanders (Durbin and Koopman's local level)."""

import sympy as sp

from nlfgen import Model, Sensor

level, q, r = sp.symbols("level q r")

model = Model(
    states=[level],
    parameters={q: 1469.1, r: 15099},
    transition=[level],
    process_cov=q,
    sensors=[Sensor("gauge", {"volume": level}, cov=r)],
    initial_mean=[0],
    initial_cov=1e7,
)
