"""The Faddeeva function w(z) = e^{-z²} erfc(-iz) of a matrix.

Weideman's expansion (SIAM J. Numer. Anal. 31, 1994) is one rational function for the whole upper
half plane. A rational function of a matrix needs no eigenvectors, so it is as accurate, and as
differentiable, where eigenvalues coincide as where they do not.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .exponential import balance

_TERMS = 44
_POLE = math.sqrt(_TERMS / math.sqrt(2))


def _coefficients() -> list[float]:
    """The cosine series in θ of (L² + t²) e^{-t²}, t = L tan(θ/2), highest order first."""
    count = 4 * _TERMS
    t = _POLE * np.tan(np.pi * np.fft.fftfreq(count))
    series = np.fft.rfft((_POLE**2 + t**2) * np.exp(-(t**2))).real / count
    return series[_TERMS:0:-1].tolist()


_COEFFICIENTS = _coefficients()


def faddeeva(X: Tensor, vectors: Tensor) -> Tensor:
    """w(iX) @ ``vectors``, where w(iX) = e^{X²} erfc(X) = 2/√π ∫₀^∞ e^{-r² - 2Xr} dr.

    Args:
        X: Real or complex, ``(..., d, d)``, with no eigenvalue left of the imaginary axis.
        vectors: ``(..., d, c)``.
    """
    # Balancing keeps the choice of pivots independent of the states' units.
    scales = balance(X.abs())[..., None]
    identity = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    inverse = torch.linalg.inv_ex(_POLE * identity + X * scales.mT / scales).inverse
    inverse = inverse * scales / scales.mT
    cayley = 2 * _POLE * inverse - identity
    leading = inverse @ vectors
    series = torch.zeros_like(leading)
    for coefficient in _COEFFICIENTS:
        series = torch.add(cayley @ series, leading, alpha=coefficient)
    return 2 * inverse @ series + leading / math.sqrt(math.pi)
