"""Derives the polynomials of templates/math/coefficients.json. Run it to rewrite that file."""

import json

import mpmath as mp
import numpy as np

from nlfgen._resources import TEMPLATES

PATH = TEMPLATES / "math" / "coefficients.json"


def problems():
    """For each kernel: f, the weight that makes f's error the result's relative error, the
    interval, and the number of coefficients in float64 and in float32."""
    quarter = (mp.pi / 4 * mp.mpf("1.002")) ** 2  # the margins cover a misrounded multiple
    half_ln2 = mp.log(2) / 2 * mp.mpf("1.001")

    def odd(function, slope=1):
        """function(r) = slope r + r^3 f(r^2)."""
        return (
            lambda z: (function(mp.sqrt(z)) / mp.sqrt(z) - slope) / z,
            lambda z: z * mp.sqrt(z) / function(mp.sqrt(z)),
        )

    def scaled_erfc(t):
        x = 3 * (1 + t) / (1 - t)
        return mp.erfc(x) * mp.exp(x * x) * (1 + 2 * x)

    return {
        "sin": (*odd(mp.sin), (0, quarter), 6, 3),
        "cos": (
            lambda z: (mp.cos(mp.sqrt(z)) - 1 + z / 2) / z**2,
            lambda z: z**2 / mp.cos(mp.sqrt(z)),
            (0, quarter),
            6,
            3,
        ),
        "atan": (*odd(mp.atan), (0, mp.mpf(1) / 4), 12, 5),
        "log": (*odd(lambda s: 2 * mp.atanh(s), 2), (0, (3 - mp.sqrt(8)) ** 2), 7, 3),
        "exp": (
            lambda r: mp.hyp1f1(1, 3, r) / 2,  # (exp(r) - 1 - r) / r^2
            lambda r: abs(r**2 / mp.expm1(r)),
            (-half_ln2, half_ln2),
            10,
            5,
        ),
        "erfc": (scaled_erfc, lambda t: 1 / scaled_erfc(t), (-1, mp.mpf(25) / 31), 23, 11),
        "gamma": (
            lambda r: (mp.rgamma(1 + r) - 1) / r,
            lambda r: abs(r * mp.gamma(1 + r)),
            (-0.5, 0.5),
            0,  # float64 leaves it to libm
            8,
        ),
    }


def minimax(f, weight, interval, count, rounds=30):
    """The polynomial with the least weighted error, by Lawson's reweighted least squares.

    Chebyshev interpolation in 50 digits leaves a residual so small that float64 is enough to find
    the correction to it.
    """
    low, high = interval
    start = mp.chebyfit(f, interval, count)[::-1]
    nodes = [mp.cospi(mp.mpf(2 * j + 1) / 240) for j in range(120)]
    points = [(high + low) / 2 + (high - low) / 2 * node for node in nodes]
    weights = np.array([float(weight(x)) for x in points])
    residual = weights * [float(f(x) - mp.polyval(start[::-1], x)) for x in points]
    scale = float(max(abs(low), abs(high)))
    basis = weights[:, None] * np.vander([float(x) / scale for x in points], count, True)
    emphasis = np.ones(len(points))
    for _ in range(rounds):
        root = np.sqrt(emphasis)
        correction = np.linalg.lstsq(root[:, None] * basis, root * residual, rcond=None)[0]
        emphasis *= np.abs(residual - basis @ correction)
        emphasis /= emphasis.max()
    return [float(c + correction[j] / scale**j) for j, c in enumerate(start)]


def derive():
    with mp.workdps(50):
        table = {"double": {}, "float": {}}
        for name, (f, weight, interval, double, single) in problems().items():
            if double:
                table["double"][name] = minimax(f, weight, interval, double)
            rounded = np.float32(minimax(f, weight, interval, single))
            table["float"][name] = [float(str(c)) for c in rounded]
        return table


if __name__ == "__main__":
    PATH.write_text(json.dumps(derive(), indent=1) + "\n")
