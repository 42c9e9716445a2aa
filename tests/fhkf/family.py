"""Random expressions that have closed forms."""

import numpy as np
import sympy as sp

from tests.fhkf.probe import PARAMETERS, a, b, x, y


class Family:
    """Those with corners have them where `across`·(x, y) is at one of `edges`."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.across = self.pick((1, 0), (0, 1), (1, -1), (2, 1))
        self._edges = []

    def edges(self, values=PARAMETERS):
        return [float(sp.sympify(edge).subs(values)) for edge in self._edges]

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self):
        return self.pick(1, -1, sp.Rational(1, 2), -0.3, 0.8, a, b)

    def form(self):
        p, q = self.number(), self.number()
        return self.pick(p * x, q * y, p * x + q * y) + self.pick(0, self.number())

    def polynomial(self):
        return self.number() * sp.Mul(*(self.form() for _ in range(self.pick(0, 1, 1, 2))))

    def smooth(self):
        kinds = [self.pick(sp.sin, sp.cos, sp.exp, sp.sin, sp.sinh) for _ in range(self.pick(1, 2))]
        return self.polynomial() * sp.Mul(*(kind(self.form()) for kind in kinds))

    def piecewise(self):
        u = self.across[0] * x + self.across[1] * y
        s, t, gain = self.number(), self.number() + sp.Rational(1, 4), self.number()
        shape, edges = self.pick(
            (sp.Abs(u - s) * (u - s), [s]),
            (sp.sign(gain * u - s), [s / gain]),
            (sp.Heaviside(s - u), [s]),
            (sp.Min(sp.Max(gain * u, s), t), [s / gain, t / gain]),
            (sp.Piecewise((0, sp.Abs(u) < t), (u - t * sp.sign(u), True)), [-t, 0, t]),
            (sp.Piecewise((u**2, u < s), (self.form(), u <= t), (gain, True)), [s, t]),
            (sp.Piecewise((u**3, (u > s) & (u < t) | (u > 2)), (1, True)), [s, t, 2]),
            (sp.sign(u) * sp.Min(gain * sp.Abs(u), t), [0, t / gain, -t / gain]),
        )
        self._edges += edges
        return self.pick(self.number(), self.form()) * shape

    def outputs(self, *kinds):
        return [kind() + self.pick(kind, self.polynomial)() + self.form() for kind in kinds]
