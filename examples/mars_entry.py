"""A capsule entering the atmosphere of Mars: Vinh's equations, in SI units. Read it every 20 s.

After Dutta, Halder and Bhattacharya, eqs 49 and 50, with the sign of the centrifugal term in the
speed mended, and the lift term in the azimuth divided by cos(gamma).
"""

from math import radians

import sympy as sp
from sympy import cos, sin, tan

from nlfgen import Model, Sensor

altitude, theta, lam, v, gamma, xi = sp.symbols("altitude theta lambda v gamma xi")
bank, noise_scale = sp.symbols("bank noise_scale")

RADIUS, GRAVITY, SPIN = 3397e3, 3.71, 7.0882e-5
BALLISTIC_COEFFICIENT, LIFT_TO_DRAG = 72.8, 0.3

r = RADIUS + altitude
density = 0.0019 * sp.exp((20e3 - altitude) / 9.8e3)
drag = density * v**2 / (2 * BALLISTIC_COEFFICIENT)
lift = LIFT_TO_DRAG * drag
centrifugal = SPIN**2 * r * cos(lam)

model = Model(
    states=[altitude, theta, lam, v, gamma, xi],  # theta is longitude, and lambda latitude
    parameters={bank: 0, noise_scale: 1},
    drift=[
        v * sin(gamma),
        v * cos(gamma) * cos(xi) / (r * cos(lam)),
        v * cos(gamma) * sin(xi) / r,
        -drag
        - GRAVITY * sin(gamma)
        + centrifugal * (sin(gamma) * cos(lam) - cos(gamma) * sin(lam) * sin(xi)),
        (v / r - GRAVITY / v) * cos(gamma)
        + lift * cos(bank) / v
        + 2 * SPIN * cos(lam) * cos(xi)
        + centrifugal / v * (cos(gamma) * cos(lam) + sin(gamma) * sin(lam) * sin(xi)),
        lift * sin(bank) / (v * cos(gamma))
        - v / r * cos(gamma) * cos(xi) * tan(lam)
        + 2 * SPIN * (tan(gamma) * cos(lam) * sin(xi) - sin(lam))
        - centrifugal / (v * cos(gamma)) * sin(lam) * cos(xi),
    ],
    diffusion=[10, radians(0.001), radians(0.001), 1.2, radians(0.013), radians(0.013)],
    sensors=[
        Sensor(
            "instruments",
            {
                "pressure": density * v**2 / 2,
                "heating": 4.47228e-9 * sp.sqrt(density) * v**3.15,
                "path_angle": gamma,
                "longitude": theta,
                "latitude": lam,
                "azimuth": xi,
            },
            cov=[(noise_scale * sd) ** 2 for sd in (100, 0.25, 0.06, 0.06, 0.06, 0.06)],
        )
    ],
    initial_mean=[54e3, radians(-60), radians(30), 2400, radians(-9), radians(0.0573)],
    initial_cov=[
        sd**2 for sd in (5.4e3, radians(3), radians(3), 240, radians(0.9), radians(0.0057))
    ],
)
