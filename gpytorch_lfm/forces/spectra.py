"""Rational spectra at unit lengthscale, as systems whose stationary covariance is I.

For S(ω) = |b(iω) / a(iω)|², Routh's table splits a(s) into the polynomials q₀ = 1, q₁ = s,
q_{k+1} = s q_k + β_k q_{k−1}. The states q_k / a · (white noise) are then uncorrelated, and once
scaled to unit variance their drift is tridiagonal, with ±√β off the diagonal. Unlike a companion
form, that is well conditioned at any order. The table is worked in exact fractions, once.
"""

import math
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

Realization = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def matern(states: int) -> Realization:
    """A, B, C for the Matérn kernel with ν = ``states`` − 1/2, whose a(s) is (s + √(2ν))^states."""
    A, B, _ = _whitened([1], [math.comb(states, k) for k in range(states + 1)])
    rate = math.sqrt(2 * states - 1)
    return A * rate, B * math.sqrt(rate), np.eye(1, states)


@cache
def rbf(numerator: int, denominator: int) -> Realization:
    """A, B, C for the Padé approximant, in ω², of the RBF spectrum √(2π) exp(−ω² / 2)."""
    total = numerator + denominator

    def stable_factor(degree: int, sign: int) -> np.ndarray:
        """The p(s), with p(0) = 1, whose |p(iω)|² is one side of the approximant."""
        side = [math.comb(degree, k) / math.perm(total, k) * sign**k for k in range(degree + 1)]
        roots = -np.sqrt(-2 * np.roots(side[::-1]).astype(complex))  # ω² / 2 = −s² / 2
        factor = np.atleast_1d(np.poly(roots).real)[::-1]
        return factor / factor[0]

    A, B, C = _whitened(stable_factor(numerator, -1), stable_factor(denominator, 1))
    return A, B, C * (2 * math.pi) ** 0.25


def _whitened(numerator: Any, denominator: Any) -> Realization:
    """Realise b(s) / a(s), both given with the lowest power first."""
    n = len(denominator) - 1
    a, b = (
        np.array([Fraction(x) / Fraction(denominator[-1]) for x in [*side, *[0] * n][: n + 1]])
        for side in (denominator, numerator)
    )
    damping = a[n - 1]
    leading = np.arange(n + 1) % 2 == n % 2
    higher, q = a * leading, a * ~leading / damping  # a = q_n + damping · q_{n−1}
    variance = 1 / (2 * damping)
    A, C = np.zeros((n, n)), np.zeros((1, n))
    for k in reversed(range(n)):
        C[0, k] = math.copysign(math.sqrt(b[k] ** 2 * variance), b[k])
        b = b - b[k] * q
        if k:
            remainder = higher - np.roll(q, 1)
            beta = remainder[k - 1]
            A[k - 1, k], A[k, k - 1] = math.sqrt(beta), -math.sqrt(beta)
            higher, q, variance = q, remainder / beta, variance / beta
    A[-1, -1] = -damping
    return A, np.eye(n)[:, -1:] * math.sqrt(2 * damping), C
