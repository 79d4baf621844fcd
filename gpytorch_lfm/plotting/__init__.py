"""Pictures of what a model has learned."""

from .series import plot_posterior

__all__ = ["plot_posterior"]
