"""The covariance that a state-space form implies, by SciPy."""

import numpy as np
import scipy.linalg
import torch

from gpytorch_lfm.forces.sde import to_sde

TIMES = torch.tensor([0.5, 0.6, 1.3, 2.0, 3.1], dtype=torch.float64)


def implied(kernel, pade_order=None, index=(), start=0.25):
    """The kernel matrix at TIMES for the batch entry ``index``, stepping forward from ``start``."""
    sde = to_sde(kernel, torch.tensor(start, dtype=torch.float64), pade_order)
    A, B, C, P = (m.expand(*kernel.batch_shape, -1, -1)[index].detach().numpy() for m in sde[:4])
    d, K = len(A), np.zeros((len(TIMES), len(TIMES)))
    van_loan, crosses = np.block([[A, B @ B.T], [0 * A, -A.T]]), np.zeros((d, 0))
    for i, step in enumerate(np.diff(TIMES.numpy(), prepend=start)):
        F, G = np.split(scipy.linalg.expm(van_loan * step / 32)[:d], 2, axis=1)
        for _ in range(32):
            P, crosses = (F @ P + G) @ F.T, F @ crosses
        crosses = np.hstack([crosses, P @ C.T])
        K[i, : i + 1] = K[: i + 1, i] = C @ crosses
    return torch.from_numpy(K)


def shaken(kernel):
    """The kernel with every parameter moved at random."""
    for raw in kernel.parameters():
        raw.data += 0.4 * torch.randn_like(raw)
    return kernel
