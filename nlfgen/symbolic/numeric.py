"""Evaluating prepared expressions with NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import sympy as sp

from nlfgen.symbolic.special import Phi, Stumpff


def lambdify(symbols: Iterable[sp.Symbol], exprs: Iterable[sp.Expr]) -> Callable[..., np.ndarray]:
    """A function of the symbols that gives an array of shape (len(exprs), *broadcast shape)."""
    exact = [sp.sympify(e) for e in exprs]
    exact = [e.xreplace({f: sp.Float(f, 17) for f in e.atoms(sp.Float)}) for e in exact]
    special = {f.__name__: np.vectorize(f.exact, otypes=[float]) for f in (Stumpff, Phi)}
    function = sp.lambdify(list(symbols), exact, [special, "scipy", "numpy"], dummify=True)

    def evaluate(*args: object) -> np.ndarray:
        arrays = [np.asarray(arg, dtype=float) for arg in args]
        out = np.empty((len(exact), *np.broadcast_shapes(*(a.shape for a in arrays))))
        with np.errstate(all="ignore"):
            for i, value in enumerate(function(*arrays)):
                out[i] = value
        return out

    return evaluate
