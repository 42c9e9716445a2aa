"""The Fourier-Hermite Kalman filter, with every closed form replaced by a numerical integral."""

from nlfgen.numpy_filters.fhkf.filter import FourierHermiteFilter

__all__ = ["FourierHermiteFilter"]
