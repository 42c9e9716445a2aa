"""What makes a matrix of numbers a covariance, whatever the units of its rows."""

import numpy as np

# In units of correlation, and wide enough for a matrix that was computed in float32.
ROUNDING = 1e-6
# The share of a variance by which a pivot may be negative. It is looser, because a pivot's error
# grows when those before it are small.
PIVOT_SLACK = 1e-4

NOT_SYMMETRIC = "it is not symmetric. A covariance has equal entries at [i][j] and [j][i]."


def _scales(matrices: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    return sd[..., :, None] * sd[..., None, :]


def is_symmetric(matrices: np.ndarray) -> bool:
    allowed = ROUNDING * np.maximum(_scales(matrices), np.abs(matrices))
    return bool((np.abs(matrices - np.swapaxes(matrices, -1, -2)) <= allowed).all())


def covariance_fault(matrices: np.ndarray) -> str | None:
    """Why one of these (..., n, n) matrices is no covariance, or None."""
    if not np.isfinite(matrices).all():
        return "it holds NaN or infinity. Give finite variances."
    if not is_symmetric(matrices):
        return NOT_SYMMETRIC
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    if (variances < 0).any():
        return f"it has the negative variance {variances.min():g}. Variances are zero or more."
    scales = _scales(matrices)
    correlations = matrices / np.where(scales > 0, scales, 1)
    too_large = (np.abs(matrices) > (1 + ROUNDING) * scales).any()
    if too_large or (np.linalg.eigvalsh(correlations) < -ROUNDING * matrices.shape[-1]).any():
        return (
            "it is not positive semi-definite: it has a negative eigenvalue. "
            "Make the off-diagonal entries smaller, or the variances larger."
        )
    return None
