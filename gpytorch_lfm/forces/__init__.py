"""From a GPyTorch kernel to a stochastic differential equation."""

from . import stock  # noqa: F401  (importing it registers GPyTorch's kernels)
