"""Finding the model that a design, a cost or an analysis is about."""

from typing import Any

from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpytorch_lfm._checks import check_finite
from gpytorch_lfm.forces.augment import Augmented
from gpytorch_lfm.gp.kernel import LatentForceKernel


def unwrap(kernel: Any) -> tuple[LatentForceKernel, Tensor | None]:
    """The `LatentForceKernel` inside any `ScaleKernel`, and their combined output scale."""
    scale = None
    while isinstance(kernel, ScaleKernel):
        scale = kernel.outputscale.double() * (1 if scale is None else scale)
        kernel = kernel.base_kernel
    if not isinstance(kernel, LatentForceKernel):
        cure = "the model's `covar_module`" if hasattr(kernel, "covar_module") else "that kernel"
        raise TypeError(
            f"`kernel` is a {type(kernel).__name__}, and control needs one LatentForceKernel, bare "
            f"or inside a ScaleKernel. Pass {cure}."
        )
    return kernel, scale


def linear_model(kernel: Any) -> Augmented:
    """The augmented model, with an outer scale moved into its noise."""
    inner, scale = unwrap(kernel)
    model = inner.augmented()
    for matrix in model.A, model.B, model.C, model.M:
        check_finite(matrix, "kernel", "Check its parameters.")
    if scale is None:
        return model
    scale = scale[..., None, None]
    return model._replace(B=model.B * scale.sqrt(), covariance=model.covariance * scale)


def check_single(*matrices: Tensor) -> None:
    """Refuse a batch, for work that describes one system."""
    if batch := max((matrix.shape[:-2] for matrix in matrices), key=len):
        raise ValueError(
            f"`kernel` or its law has batch shape {tuple(batch)}, and this takes one system at a "
            "time. Pass one member, such as `kernel[0]`."
        )
