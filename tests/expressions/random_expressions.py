"""Random expressions, and what mpmath makes of them.

Each operation is written once, for SymPy and for mpmath alike. mpmath evaluates the tree as drawn,
so neither SymPy's simplifications nor any of nlfgen's rules take part in the expected values.
"""

import itertools
import random
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import sympy as sp

from tests.expressions.harness import EPSILON, SYMBOLS, evaluator, with_slopes

_SHARED = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log sqrt erf erfc "
_SHARED += "gamma loggamma sec csc cot sinc sech csch coth acot sign floor"
SYMPY = SimpleNamespace(
    **{name: getattr(sp, name) for name in _SHARED.split()},
    ceil=sp.ceiling,
    step=sp.Heaviside,
    max=sp.Max,
    min=sp.Min,
    mod=sp.Mod,
    either=lambda condition, a, b: sp.Piecewise((a, condition), (b, True)),
)
MPMATH = SimpleNamespace(
    **{name: getattr(mp, name) for name in _SHARED.split()},
    ceil=mp.ceil,
    step=lambda a: (1 + mp.sign(a)) / 2,
    max=max,
    min=min,
    mod=lambda a, b: a - b * mp.floor(a / b),
    either=lambda condition, a, b: a if condition else b,
)

ARITHMETIC = [
    lambda m, a, b: a + b,
    lambda m, a, b: a - b,
    lambda m, a, b: a * b,
    lambda m, a, b: a / b,
    lambda m, a, b, c: a * b + c,
    lambda m, a, b, c: a * (b - c),
]
FUNCTIONS = [
    *(
        (lambda name: lambda m, a: getattr(m, name)(a))(name)
        for name in _SHARED.split()
        if name != "atan2"
    ),
    *((lambda p: lambda m, a: a**p)(p) for p in (2, 3, 5, -1, -2, -3, 1.5, -0.5, -1.5, 0.3)),
    lambda m, a: 2**a,
    lambda m, a: abs(a),
    lambda m, a: m.ceil(a),
    lambda m, a: m.step(a),
    lambda m, a, b: m.atan2(a, b),
    lambda m, a, b: abs(a) ** b,
    lambda m, a: a * m.log(abs(a)),
    lambda m, a, b: m.gamma(a) / m.gamma(b),
    lambda m, a, b: m.mod(a, b),
    lambda m, a, b: m.max(a, b),
    lambda m, a, b, c: m.min(a, b, c),
    lambda m, a, b: m.sqrt(a**2 + b**2),
    lambda m, a: m.sqrt(m.max(a, 0)),
    lambda m, a: m.acos(m.min(m.max(a, -1), 1)),
    lambda m, a, b, c: m.either(a < b, c, a),
    lambda m, a, b: m.either(a > 0, m.log(abs(a)) / a, b),
    lambda m, a, b, c: m.either((a > 0) & (b <= c), a * b, m.either((a < c) | (b > 1), c, 1)),
]
SATURATING = [
    lambda m, a: 1 / (1 + m.exp(-a)),
    lambda m, a: m.exp(a) / (2 + m.exp(a)) ** 2,
    lambda m, a: m.log(1 + m.exp(a)),
    lambda m, a: m.log(m.cosh(a)),
    lambda m, a: m.sinh(a) / m.cosh(a) ** 2,
    lambda m, a: m.exp(-m.exp(a)),
    lambda m, a: a / m.sqrt(1 + a**2),
    lambda m, a, b: m.log(m.exp(a) + m.exp(b)),
    lambda m, a, b: 1 / (1 + b**2 * m.exp(a)),
    lambda m, a, b: a**4 / (b**4 + a**4),
    lambda m, a, b: a / m.sqrt(1 + (a / b) ** 2),
    lambda m, a, b, c: 1 / (1 + abs(a / b) ** c),
    lambda m, a, b, c: m.exp(a) / (m.exp(a) + m.exp(b) + m.exp(c)),
    lambda m, a: 1 + m.erf(a),
    lambda m, a: m.exp(-a) * (m.exp(a) - 1),
    lambda m, a: a - m.sin(a),
    lambda m, a, b: 1 - m.exp(-a * b),
    lambda m, a, b: a / b - 1 + m.exp(-a / b),
]
# The first argument is a symbol, which the points often set to zero or nearly so.
REMOVABLE = [
    lambda m, w: (w - m.sin(w)) / w**3,
    lambda m, w: w / (1 - m.exp(-w)),
    lambda m, w: m.tanh(w) / w,
    lambda m, w: m.atan(w) / w,
    lambda m, w: (m.log(1 + w) - w) / w**2,
    lambda m, w: m.coth(w) - 1 / w,
    lambda m, w: (lambda u: (u - m.sin(u)) / u**3)(w / (2 + w**2)),
    lambda m, w: (lambda u: (u - 1 + m.exp(-u)) / u**2)(w**2 / (1 + w**2)),
    lambda m, w, a: (1 - m.cos(a * w)) / w,
    lambda m, w, a: (a * w - 1 + m.exp(-a * w)) / w**2,
    lambda m, w, a, b: b / w * m.sin(a + w) - b / w * m.sin(a),
]
CONSTANTS = [1, 2, -1, 3, 0.5, -0.25, 0.7, 2.5, sp.Rational(1, 3), sp.pi]
SPECIAL_VALUES = [0.0, 1e-9, -1e-5, 1.0, 40.0, -60.0, 900.0, -900.0]

DIGITS = 120
_STEP = mp.mpf(10) ** -25
# Intermediate values beyond this size may overflow in float32, legitimately.
_LARGEST = 1e9
# The error allowed, in units of what rounding each operation's result does to the answer.
_ALLOWANCE = 100


class Skip(Exception):
    """The expression is undefined at this point, or on an edge, or huge."""


def draw(rng, depth, symbols=range(3)):
    """A tree: a symbol's index, a constant in a list, or a tuple (operation, *arguments)."""
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(symbols) if rng.random() < 0.8 else [rng.choice(CONSTANTS)]
    (family,) = rng.choices([ARITHMETIC, FUNCTIONS, SATURATING, REMOVABLE], [9, 8, 2, 1])
    operation = rng.choice(family)
    count = operation.__code__.co_argcount - 1
    if family is REMOVABLE:
        w = rng.choice(symbols)
        others = [s for s in symbols if s != w] or [[2]]
        return (operation, w, *(rng.choice(others) for _ in range(count - 1)))
    return (operation, *(draw(rng, rng.randrange(depth // 2, depth)) for _ in range(count)))


def symbolic(tree):
    if isinstance(tree, tuple):
        return sp.sympify(tree[0](SYMPY, *map(symbolic, tree[1:])))
    return SYMBOLS[tree] if isinstance(tree, int) else sp.sympify(tree[0])


def _apply(operation, args):
    if operation in REMOVABLE and args[0] == 0:
        args = [_STEP**1.25, *args[1:]]
    try:
        with mp.workdps(2 * DIGITS if operation in REMOVABLE else DIGITS):
            value = mp.mpmathify(operation(MPMATH, *args))
    except (ZeroDivisionError, ValueError, OverflowError, MemoryError):
        raise Skip from None
    if isinstance(value, mp.mpc) or not abs(value) < _LARGEST:
        raise Skip
    return value


@mp.workdps(DIGITS)
def expected(tree, point, noise):
    """The value and the slopes, and the sum of the sizes of the terms that make up each."""
    if not isinstance(tree, tuple):
        value = mp.mpf(point[tree] if isinstance(tree, int) else str(sp.N(tree[0], 30)))
        result = np.array([value * noise(), *(mp.mpf(tree == i) for i in range(3))])
        return result, abs(result)
    operation, inner = tree[0], [expected(arg, point, noise) for arg in tree[1:]]
    args = [result[0] for result, _ in inner]
    largest = abs(args[0] * args[1]) if operation in REMOVABLE and args[1:] else 0
    if operation not in ARITHMETIC and max(largest, *map(abs, args)) > 1000:
        raise Skip
    value = _apply(operation, args)
    result = np.array([value, *[mp.mpf(0)] * 3])
    size = abs(result)
    for i, (below, below_size) in enumerate(inner):
        left, right = (
            (_apply(operation, [*args[:i], args[i] + step, *args[i + 1 :]]) - value) / step
            for step in (-_STEP, _STEP)
        )
        if abs(left - right) > 1e-10 * (abs(left) + 1) or abs(left) > _LARGEST:
            raise Skip
        slope = (left + right) / 2
        # A slope is a difference of terms the size of the value, as in 1 − tanh², or of terms the
        # size of 1 where a quotient is written out.
        floor = 0 if operation in ARITHMETIC else abs(value) + (operation not in FUNCTIONS)
        if operation in SATURATING:  # a ratio of powers is as steep as its argument is small
            floor += abs(value) / max(abs(args[i]), 1e-3)
        result[1:] += below[1:] * slope
        size[0] += (abs(slope) + (operation in SATURATING)) * below_size[0]
        size[1:] += below_size[1:] * (abs(slope) + floor)
    if operation in SATURATING or operation in REMOVABLE:  # as log(1 + ε) is, to within rounding
        size[0] += 1
        result[0] += noise() - 1
    if max(size) > _LARGEST**2 or (0 < abs(value) < 1 / _LARGEST**2 and operation in ARITHMETIC):
        raise Skip
    return result * [noise() for _ in result], size


def _noise(scale, seed):
    rng = random.Random(seed)
    return lambda: 1 + scale * rng.uniform(-8, 8)


def is_right(got, tree, point, exact, size, epsilon):
    """Whether rounding alone could have led this far from the exact answers."""
    error = abs(got - exact.astype(float)) - epsilon**2
    if np.all(error <= _ALLOWANCE * epsilon * size.astype(float)):
        return True
    # Sizes miss curvature and nearby steps, which show when every result is disturbed.
    # A slope's error is also harmless if, over its argument's whole size, it is within rounding.
    harmless = np.array([0, *(size[0] / abs(v) if abs(v) > 0.01 else 0 for v in point)])
    spread = (size + harmless) * epsilon
    for seed, sign in itertools.product(range(4), (1, -1)):
        try:
            noisy, _ = expected(tree, point, _noise(sign * mp.mpf(epsilon), seed))
        except Skip:  # within rounding of an edge
            return True
        spread = np.maximum(spread, abs(noisy - exact) / 8)
    return np.all(error <= _ALLOWANCE * spread.astype(float))


@dataclass
class Outcome:
    expressions: int = 0
    checked: int = 0  # pairs of an expression and a point, in each engine
    faults: list[str] = field(default_factory=list)


def run(seed, count, depth=3, points=3, optimise=False):
    """Draws expressions, and holds each engine's values and slopes against mpmath's."""
    rng, outcome, cases = random.Random(seed), Outcome(), []
    while len(cases) < count:
        tree, targets = draw(rng, depth), []
        for _ in range(points):
            point = [
                rng.choice(SPECIAL_VALUES) if rng.random() < 0.25 else rng.uniform(-1.5, 3)
                for _ in SYMBOLS
            ]
            point = np.float32(point).astype(float).tolist()
            with suppress(Skip):
                targets.append((point, *expected(tree, point, lambda: 1)))
        if targets and (expr := drawn(tree)) is not None:
            cases.append((tree, expr, targets))
    rows = [with_slopes(expr, SYMBOLS[: i % 4]) for i, (_, expr, _) in enumerate(cases)]
    outcome.expressions = len(cases)
    for engine, epsilon in EPSILON.items():
        evaluate = evaluator(rows, engine, optimise)
        for i, (tree, expr, targets) in enumerate(cases):
            for point, exact, size in targets:
                got, right = evaluate(i, point), exact.astype(float)
                outcome.checked += 1
                if not is_right(got, tree, point, exact, size, epsilon):
                    outcome.faults.append(f"{engine}: {expr} at {point} gives {got}, not {right}")
    return outcome


def drawn(tree):
    """The tree in SymPy, unless that refuses it, or brings in numbers that float32 cannot hold."""
    try:
        expr = symbolic(tree)
    except (TypeError, ValueError, ZeroDivisionError, RecursionError):
        return None
    constants = (part for part in sp.preorder_traversal(expr) if getattr(part, "is_number", False))
    if any(0 < abs(constant.evalf()) < 1e-30 for constant in constants if constant.is_finite):
        return None
    if any(power.base == 0 for power in expr.atoms(sp.Pow)):
        return None
    return None if expr.has(sp.I, sp.re, sp.im, sp.arg, sp.zoo, sp.nan, sp.oo, -sp.oo) else expr
