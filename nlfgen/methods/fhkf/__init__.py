"""The Fourier-Hermite Kalman filter of Sarmavuori and Särkkä. docs/methods/fhkf.md describes it."""

from nlfgen.methods.fhkf.method import Fhkf

__all__ = ["Fhkf"]
