"""The functions that preparing and differentiating introduce. Each is closed under d/dx."""

from __future__ import annotations

from typing import Any

import mpmath
import sympy as sp


class RealFunction(sp.Function):
    """A real function that `evalf` computes through `exact`, on mpmath's numbers."""

    is_real = True

    @staticmethod
    def exact(*args: Any) -> Any:
        raise NotImplementedError

    def _eval_mpmath(self) -> tuple[Any, tuple[sp.Expr, ...]]:
        return self.exact, self.args

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if not all(arg.is_number for arg in self.args):
            return None
        with mpmath.workprec(prec + 10):
            value = self.exact(*(arg._to_mpmath(prec + 10) for arg in self.args))
        return sp.Expr._from_mpmath(mpmath.mpmathify(value), prec)


class Stumpff(RealFunction):
    """C_k(z) = Σ (−z)ʲ/(2j+k)!, so that cos x = C_0(x²) and sin x = x C_1(x²)."""

    nargs = 2

    @classmethod
    def eval(cls, k: sp.Integer, z: sp.Expr) -> sp.Expr | None:
        return 1 / sp.factorial(k) if z.is_Number and z.is_zero else None

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        k, z = self.args
        return (k * Stumpff(k + 2, z) - Stumpff(k + 1, z)) / 2

    @staticmethod
    def exact(k: Any, z: Any) -> Any:
        return mpmath.hyp1f2(1, (k + 1) / 2, (k + 2) / 2, -z / 4) / mpmath.factorial(k)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return _indexed("C", self, printer, exp)


class Phi(RealFunction):
    """φ_k(z) = Σ zʲ/(j+k)!, so that eᶻ = φ_0(z) = 1 + z φ_1(z)."""

    nargs = 2

    @classmethod
    def eval(cls, k: sp.Integer, z: sp.Expr) -> sp.Expr | None:
        return 1 / sp.factorial(k) if z.is_Number and z.is_zero else None

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        k, z = self.args
        return self - k * Phi(k + 1, z)

    @staticmethod
    def exact(k: Any, z: Any) -> Any:
        return mpmath.hyp1f1(1, k + 1, z) / mpmath.factorial(k)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return _indexed(r"\varphi", self, printer, exp)


def _indexed(letter: str, function: sp.Function, printer: Any, exp: str | None) -> str:
    k, z = map(printer._print, function.args)
    power = f"^{{{exp}}}" if exp else ""
    return rf"{letter}_{{{k}}}{power}\left({z}\right)"
