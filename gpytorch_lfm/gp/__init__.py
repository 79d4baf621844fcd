"""All that faces GPyTorch: kernel, operator, mean, model, fit and predict."""

from . import fields  # noqa: F401  (it registers what a kernel means for a field)
