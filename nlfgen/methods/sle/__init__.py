"""The suboptimal linear estimator on the bilinear system of the state's Hermite polynomials."""

from nlfgen.methods.sle.method import Sle

__all__ = ["Sle"]
