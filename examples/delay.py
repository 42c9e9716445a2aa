"""A regulator that acts on what its state was a time tau ago. It needs klpf or particle."""

import sympy as sp

from nlfgen import Model, Sensor, delayed

x, gain, tau = sp.symbols("x gain tau")

model = Model(
    states=[x],
    parameters={gain: 1, tau: 1},
    drift=[-gain * delayed(x, tau)],
    diffusion=1,
    sensors=[Sensor("gauge", {"y": x}, cov=0.25)],
    initial_mean=[1],
    initial_cov=0,
)
