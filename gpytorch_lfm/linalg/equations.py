"""Linear matrix equations, and the test of stability that goes with them.

Each equation is balanced, solved, and refined once, which makes small entries of the solution
accurate beside large ones. Small equations are one Kronecker system on the tensors' device;
large ones take O(d³) Schur forms on the host. The gradient solves the transposed equation.
A singular equation gives NaN or huge entries: callers rule that out by their spectra.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import rsf2csf, schur
from scipy.linalg.lapack import ztrtrs
from torch import Tensor

from gpytorch_lfm._checks import read
from gpytorch_lfm.linalg.exponential import balance

_KRONECKER_UNKNOWNS = 256


def sylvester(A: Tensor, B: Tensor, C: Tensor) -> Tensor:
    """X ``(..., n, m)`` such that A X + X B = C."""
    return _Solve.apply(A, B, C, False, balance(A), balance(B))


def lyapunov(A: Tensor, W: Tensor) -> Tensor:
    """P such that A P + P Aᵀ + W = 0, for symmetric W."""
    scale = balance(A)
    half = _Solve.apply(A, A.mT, W * -0.5, False, scale, scale.reciprocal())
    return half + half.mT


def stein(A: Tensor, B: Tensor, C: Tensor) -> Tensor:
    """X ``(..., n, m)`` such that X = A X B + C."""
    return _Solve.apply(A, B, C, True, balance(A), balance(B))


def is_stable(A: Tensor) -> bool:
    """Whether every pole of every A is in the left half-plane, by more than round-off explains."""
    entries = read(A.detach(), None)
    if entries is None or not A.numel():
        return True
    poles = np.linalg.eigvals(entries)
    if (poles.real.max(-1) < -1e-6 * np.abs(poles).max(-1)).all():
        return True
    # Computed poles cannot tell stiff or lightly damped from marginal. But a definite P with
    # A P + P Aᵀ = −I proves stability, and still does if A changes by a fraction 1 / (|A||P|).
    # One-way couplings move no pole, so they are dropped first.
    A = A.detach()
    eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    reaches = (A != 0) + eye
    for _ in range(A.shape[-1].bit_length()):
        reaches = (reaches @ reaches).sign()
    scale = balance(A := A * reaches * reaches.mT)
    A = A * scale[..., None, :] / scale[..., :, None]
    P = lyapunov(A, eye)
    definite = torch.linalg.cholesky_ex(P).info == 0
    return read(definite.all() & (A.abs() @ P.abs() < 1e12).all(), True)


class _Solve(torch.autograd.Function):
    """A X + X B = C, or X − A X B = C if ``discrete``, given the scales that balance A and B."""

    @staticmethod
    def forward(
        ctx: Any, A: Tensor, B: Tensor, C: Tensor, discrete: bool, left: Tensor, right: Tensor
    ) -> Tensor:
        rows, columns = left.unsqueeze(-1), right.unsqueeze(-2)
        units = rows / columns
        X = _solve(A * (rows.mT / rows), B * (columns / columns.mT), C / units, discrete) * units
        ctx.save_for_backward(A, B, X)
        ctx.discrete, ctx.scales = discrete, (left, right)
        return X

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        A, B, X = ctx.saved_tensors
        left, right = ctx.scales
        Y = _Solve.apply(A.mT, B.mT, grad, ctx.discrete, left.reciprocal(), right.reciprocal())
        if ctx.discrete:
            return Y @ (X @ B).mT, (A @ X).mT @ Y, Y, None, None, None
        minus = -X.mT
        return Y @ minus, minus @ Y, Y, None, None, None


def _solve(A: Tensor, B: Tensor, C: Tensor, discrete: bool) -> Tensor:
    n, m = C.shape[-2:]
    if n * m <= _KRONECKER_UNKNOWNS:
        return _by_kronecker(A, B, C, discrete)
    X = C.new_empty(*torch.broadcast_shapes(A.shape[:-2], B.shape[:-2], C.shape[:-2]), n, m)
    if X.is_meta:
        return X
    batch = X.shape[:-2]
    stacks = [part.expand(*batch, -1, -1).numpy(force=True) for part in (A, B, C)]
    solution = np.full(X.shape, np.nan)
    for index in np.ndindex(*batch):
        a, b, c = (stack[index] for stack in stacks)
        if np.isfinite(a).all() and np.isfinite(b).all():
            solve = _schur_solver(a, b, discrete)
            x = solve(c)
            solution[index] = x + solve(c - (x - a @ x @ b if discrete else a @ x + x @ b))
    return X.copy_(torch.from_numpy(solution))


def _by_kronecker(A: Tensor, B: Tensor, C: Tensor, discrete: bool) -> Tensor:
    n, m = C.shape[-2:]
    eye = torch.eye(n * m, dtype=A.dtype, device=A.device)
    # Axes (i, j, k, l) hold the coefficient of X[k, l] in equation (i, j).
    A, B = A[..., :, None, :, None], B.mT[..., None, :, None, :]
    if discrete:
        K = eye.view(n, m, n, m) - A * B
    else:
        K = torch.addcmul(A * eye[:m, None, :m], B, eye[:n, None, :n, None])
    K, c = K.reshape(*K.shape[:-4], n * m, n * m), C.reshape(*C.shape[:-2], n * m, 1)
    factors, pivots, _ = torch.linalg.lu_factor_ex(K)
    x = torch.linalg.lu_solve(factors, pivots, c)
    x = x + torch.linalg.lu_solve(factors, pivots, c - K @ x)
    return x.reshape(*x.shape[:-2], n, m)


def _schur_solver(A: np.ndarray, B: np.ndarray, discrete: bool) -> Callable:
    """Bartels and Stewart's method: with A and B triangular, X follows column by column."""
    (T, U), (S, V) = rsf2csf(*schur(A)), rsf2csf(*schur(B))
    eye = np.eye(len(A))

    def solve(C: np.ndarray) -> np.ndarray:
        Y = U.conj().T @ C @ V
        for j, pole in enumerate(S.diagonal()):
            earlier = Y[:, :j] @ S[:j, j]
            if discrete:
                column, singular = ztrtrs(eye - pole * T, Y[:, j] + T @ earlier)
            else:
                column, singular = ztrtrs(T + pole * eye, Y[:, j] - earlier)
            Y[:, j] = np.nan if singular else column
        return (U @ Y @ V.conj().T).real

    return solve
