"""What a design hands to a controller."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .signals import as_array

JITTER = 1e-2  # the share of a step by which a sample may miss its time and still count as on it


@dataclass(frozen=True, eq=False)
class Law:
    """The feedback c = ``feedforward`` − ``gain`` @ (ĝ − ``origin``) on the estimated state ĝ.

    ĝ holds the plant's s states and then the force's, d in all, and there are m inputs. Every
    tensor has the design's batch axes in front and carries gradients. A law that varies in time
    shows its values at time 0.

    Attributes:
        gain: ``(m, d)``, in the kernel's widest dtype. The other tensors are in double precision.
        riccati: ``(s, d)``, the plant's rows of the Riccati solution. The force's own block has
            no bearing on the gain, and is infinite for a force that does not die away.
        poles: ``(s,)``, the plant's poles under ``gain``: in the left half-plane for a stable
            continuous law, inside the unit circle for a stable sampled one.
        curvature: ``(m, m)``. Departing from the law by v adds vᵀ ``curvature`` v to the cost,
            for each step or for each unit of time.
        dt: How long each input is held, or None for a continuous law.
        horizon: The time at which the law ends, or None.
        feedforward: ``(m,)``, the input that a reference or an operating point calls for, or None.
        origin: ``(d,)``, the state at which the plant was linearised, or None.
    """

    gain: Tensor
    riccati: Tensor = field(repr=False)
    poles: Tensor
    curvature: Tensor = field(repr=False)
    dt: float | None = None
    horizon: float | None = None
    feedforward: Tensor | None = None
    origin: Tensor | None = None
    # Gives the gain and the feedforward at a time, for a law that varies.
    _schedule: Callable[[float], tuple[Tensor, Tensor]] | None = field(default=None, repr=False)

    @property
    def state_gain(self) -> Tensor:
        """The ``(m, s)`` block of the gain that acts on the plant's state."""
        return self.gain[..., : self.poles.shape[-1]]

    @property
    def force_gain(self) -> Tensor:
        """The ``(m, d − s)`` block of the gain that acts on the force's state."""
        return self.gain[..., self.poles.shape[-1] :]

    def gain_at(self, t: float) -> Tensor:
        """The gain at a given time.

        Args:
            t: The time since the law took over, from 0 to ``horizon``.
        """
        if self._schedule is None:
            return self.gain
        return self._schedule(self._within_horizon(t))[0].to(self.gain.dtype)

    def input(self, t: float, state: np.ndarray, previous: np.ndarray | None = None) -> np.ndarray:
        """The input to apply, ``(m,)``. This is all that a controller asks of a law.

        Args:
            t: The time since the law took over.
            state: The estimate ĝ, ``(d,)``.
            previous: The input applied last, which a linear law has no use for.
        """
        gain, feedforward, origin = self._arrays
        if self._schedule is not None:
            with torch.no_grad():
                gain, feedforward = (
                    as_array(part, "law") for part in self._schedule(self._within_horizon(t))
                )
        if origin is not None:
            state = state - origin
        return feedforward - (
            gain @ state if state.ndim == 1 else (gain @ state[..., None])[..., 0]
        )

    def __deepcopy__(self, memo: dict) -> "Law":
        # A law never changes, and torch refuses to copy tensors that are part of a graph.
        return self

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        gain = as_array(self.gain, "law")
        feedforward = np.zeros(gain.shape[:-1]) if self.feedforward is None else self.feedforward
        origin = None if self.origin is None else as_array(self.origin, "law")
        return gain, as_array(feedforward, "law"), origin

    def _within_horizon(self, t: float) -> float:
        t, end = float(t), np.inf if self.horizon is None else self.horizon
        # A clock that adds up steps, or that counts from long ago, overshoots a little.
        if not 0 <= t <= end + max(1e-6 * end, JITTER * (self.dt or 0.0)):
            raise ValueError(
                f"`t` is {t:g} after the law's start, outside its horizon from 0 to {end:g}. "
                "Design with a longer `horizon`, or with none."
            )
        return min(t, end)


def check_fit(law: Law, inputs: int, states: int, size: int) -> None:
    """Refuse a law for another model than one with ``states`` in the plant and ``size`` in all."""
    m, s, d = law.gain.shape[-2], law.poles.shape[-1], law.gain.shape[-1]
    if (m, s, d) != (inputs, states, size):
        raise ValueError(
            f"`law` does not fit the model: it was designed for {m} inputs, {s} states of the "
            f"plant and {d - s} of the force, and the model has {inputs}, {states} and "
            f"{size - states}. Design it from this kernel."
        )
