"""Saying so when GPyTorch leaves the O(n) path.

GPyTorch falls back on dense or iterative algebra without a word. An operator cannot tell such a
call from a deliberate one by its arguments, so it looks at which code is calling.
"""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType

from gpytorch import settings


class SlowPathWarning(UserWarning):
    """A state-space kernel is being used in a way that costs more than O(n)."""


_MIXED = (
    "it is added to a kernel that cannot share its filter, or to multitask noise of rank > 0",
    "Wrap the other kernel in `StateSpaceKernel`, on the same columns, and use noise of rank 0. "
    "A field, or a kernel with a `window`, shares its filter with no other kernel.",
)
_PRODUCT = (
    "it is multiplied by another kernel",
    "Put the product inside the force, or inside one `StateSpaceKernel`.",
)
_MULTITASK = (
    "it is wrapped in `MultitaskKernel`",
    "Give the system several outputs instead.",
)
_STRATEGY = (
    "the model predicts with GPyTorch's default strategy, as it does under "
    "`lazily_evaluate_kernels(False)` and for sums that do not begin with a state-space kernel",
    "Use `gpytorch_lfm.predict` or `LatentForceGP`.",
)
_CAUSES = {
    "SumLinearOperator": _MIXED,
    "PsdSumLinearOperator": _MIXED,
    "ProductKernel": _PRODUCT,
    "MulLinearOperator": _PRODUCT,
    "MultitaskKernel": _MULTITASK,
    "KroneckerProductLinearOperator": _MULTITASK,
    "KroneckerProductAddedDiagLinearOperator": _MULTITASK,
    "SumKroneckerLinearOperator": _MULTITASK,
    "DefaultPredictionStrategy": _STRATEGY,
    "MaskedLinearOperator": (
        "`observation_nan_policy` masks its covariance",
        "Drop the missing rows, or use `LatentForceGP`, which takes NaN as it is.",
    ),
    "BatchRepeatLinearOperator": (
        "the targets have a batch shape that the inputs lack",
        "Expand the training inputs to the targets' batch shape, or use `LatentForceGP`.",
    ),
    "LeaveOneOutPseudoLikelihood": (
        "`LeaveOneOutPseudoLikelihood` needs a Cholesky factor",
        "Use `gpytorch_lfm.leave_one_out`.",
    ),
}
_LOG_PROB = (
    "`fast_computations(log_prob=False)` is set, which importing BoTorch does globally",
    "Use `gpytorch_lfm.fit`, or work under `with gpytorch.settings.fast_computations():`.",
)
_ROOT = (
    "a root of its covariance is needed, as in sampling from `base_samples` or from a lazy prior",
    "Use `gpytorch_lfm.predict(model, x).sample`, or give the prior `kernel(x).evaluate_kernel()`.",
)


class SlowPaths:
    """The causes that one kernel has warned of, so that each is told once."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def check(self) -> None:
        """Warn if the caller's callers are one of GPyTorch's slow paths."""
        found = next(_causes(sys._getframe(1)), None)
        if found is not None:
            self.warn(*found)

    def warn(self, cause: str = _MIXED[0], cure: str = _MIXED[1]) -> None:
        if cause not in self._told:
            self._told.add(cause)
            message = f"The state-space kernel is not running in O(n), because {cause}. {cure}"
            warnings.warn(message, SlowPathWarning, stacklevel=3)


def _causes(frame: FrameType | None) -> Iterator[tuple[str, str]]:
    """Known causes in the call stack, the innermost first."""
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(("gpytorch.", "linear_operator.")):
            caller, function = type(frame.f_locals.get("self")).__name__, frame.f_code.co_name
            if caller in _CAUSES:
                yield _CAUSES[caller]
            elif function == "log_prob" and settings.fast_computations.log_prob.off():
                yield _LOG_PROB
            elif function == "rsample":
                yield _ROOT
        frame = frame.f_back
