"""The textbook turn model. It divides by the turn rate, and works at zero as it is written."""

import sympy as sp

from nlfgen import Model, Sensor, dt

px, py, vx, vy, w = sp.symbols("px py vx vy w")
s, c = sp.sin(w * dt), sp.cos(w * dt)

model = Model(
    states=[px, py, vx, vy, w],
    transition=[
        px + vx * s / w - vy * (1 - c) / w,
        py + vx * (1 - c) / w + vy * s / w,
        vx * c - vy * s,
        vx * s + vy * c,
        w,
    ],
    process_cov=[0, 0, 0.1 * dt, 0.1 * dt, 1e-4 * dt],
    sensors=[
        Sensor(
            "radar",
            {"range": sp.sqrt(px**2 + py**2), "bearing": sp.atan2(py, px)},
            cov=[25, 1e-4],
            angles=["bearing"],
            gate=0.9999,
        )
    ],
    initial_mean=[1000, 500, 20, 0, 0],
    initial_cov=[100, 100, 4, 4, 1e-3],
)
