"""A target at nearly constant velocity, seen by a lidar and by a radar at the origin."""

import sympy as sp

from nlfgen import Model, Sensor, dt

px, py, vx, vy, q = sp.symbols("px py vx vy q")
distance = sp.sqrt(px**2 + py**2)

# A random acceleration of variance q, held over each step.
push = sp.Matrix([[dt**2 / 2, 0], [0, dt**2 / 2], [dt, 0], [0, dt]])

model = Model(
    states=[px, py, vx, vy],
    parameters={q: 9},
    transition=[px + vx * dt, py + vy * dt, vx, vy],
    process_cov=q * push * push.T,
    sensors=[
        Sensor("lidar", {"x": px, "y": py}, cov=0.0225),
        Sensor(
            "radar",
            {
                "range": distance,
                "bearing": sp.atan2(py, px),
                "rate": (px * vx + py * vy) / distance,
            },
            cov=[0.09, 0.0009, 0.09],
            angles=["bearing"],
        ),
    ],
    initial_mean=[10, 5, 0, 0],
    initial_cov=[1, 1, 1000, 1000],
)
