"""Acute HIV infection, seen through the total count of cells (Cacace et al., eq 40 and Table 1)."""

import sympy as sp

from nlfgen import Model, Sensor

target, infected, virus = sp.symbols("target infected virus")
s, d1, beta, d2, p, c = sp.symbols("s d1 beta d2 p c")
eta, count_sd = sp.symbols("eta count_sd")  # the sizes of the process's and the sensor's noise
infection = beta * target * virus

model = Model(
    states=[target, infected, virus],
    parameters={s: 100, d1: 1e-3, beta: 1.3e-6, d2: 1, p: 1000, c: 3, eta: 1, count_sd: 10},
    drift=[s - d1 * target - infection, infection - d2 * infected, p * infected - c * virus],
    diffusion=[50 * eta, eta, eta],
    sensors=[Sensor("blood", {"cells": target + infected}, cov=count_sd**2)],
    initial_mean=[10000, 10, 3000],
    initial_cov=[100**2, 2**2, 500**2],
)
