"""Smoothed variances that keep their digits where later data say far more than earlier data.

An engine subtracts from the filter's covariance P, and its error grows as the square of what it
takes away: after a vague start, at the end of a long gap, or early under a constant force. There
the smoothed covariance is computed again, without a subtraction, as (I + P J)⁻¹ P, where J is the
information in the later values. P runs forward and J backward through the same Riccati maps.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._checks import read
from ...linalg.recurrence import associative_scan
from ...linalg.riccati import Stretch
from ..chain import Chain, Engine, Smoothed
from ..timeline import pick

_LITTLE = 1e-4  # a variance below this share of the filter's is computed again
_NUMBERS = 2**18  # entries in the matrices of the steps that are written out at once


def smooth(engine: Engine, chain: Chain, readout: Tensor, at: Tensor) -> Smoothed:
    """The engine's estimates, with the doubtful variances replaced."""
    result = engine.smooth(chain, readout, at)
    doubtful = (result.variance < _LITTLE * result.filtered) & (result.filtered > 0)
    if not read(doubtful.any(), False):
        return result
    series, place, column = doubtful.nonzero().unbind(1)
    batch = len(doubtful)
    step = at.expand(batch, -1)[series, place]
    P, J = _both_filters(engine, chain, batch, series, step)
    row = readout.expand(batch, -1, -1)[series, column]
    variance = Stretch(row[:, :, None], J, P.new_zeros(()))(P)[:, 0, 0]
    # A value without any noise has infinite information, which only the engine can work with.
    old = result.variance[doubtful]
    result.variance[doubtful] = variance.where(variance.isfinite(), old)
    return result


def _both_filters(
    engine: Engine, chain: Chain, batch: int, series: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """P and J after each of the given steps. The engine covers all before and after those."""
    n, d = chain.values.shape[1], chain.mean.shape[1]
    first, last = read(torch.stack(step.aminmax()), None)
    nowhere = step.new_zeros(1, 1)
    P = engine.filter(chain.between(0, first + 1), chain.rows[:, :1], nowhere).last_covariance
    J = torch.zeros_like(P)
    if last + 1 < n:
        # From a certain state, J is the derivative of log det K in that state's covariance.
        rest = chain.between(last + 1, n)._replace(covariance=J)
        kept, ones = engine.evidence(rest, True)[2], J.new_ones(len(J))
        J = engine.gradient(rest, kept, 0 * ones, ones, {"covariance"})["covariance"]

    length = max(_NUMBERS // (batch * d * d), 1)
    parts = [chain.between(k + 1, min(k + length, last) + 1) for k in range(first, last, length)]
    forward = (_maps(part) for part in parts)
    backward = (_reversed(_maps(part)) for part in reversed(parts))
    return (
        _follow(P.expand(batch, d, d), forward, series, step - first),
        _follow(J.expand(batch, d, d), backward, series, last - step),
    )


def _maps(chain: Chain) -> Stretch:
    """What each step does to the filter's covariance."""
    F, Q = (_evaluate(table, chain) for table in (chain.F, chain.Q))
    h = (chain.rows[:, :1] if chain.row is None else pick(chain.rows, chain.row))[..., None, :]
    cross, seen = Q @ h.mT, h @ F
    variance = h @ cross + chain.noise[..., None, None]
    precision = variance.reciprocal().where(~chain.values.isnan()[..., None, None], 0)
    gain = cross * precision
    return Stretch((F - gain @ seen).mT, seen.mT @ seen * precision, Q - gain @ cross.mT)


def _evaluate(table: Tensor, chain: Chain) -> Tensor:
    """F or Q at every step."""
    total = pick(table[:, :, -1], chain.piece)
    for term in reversed(range(table.shape[2] - 1)):
        assert chain.offset is not None
        total = pick(table[:, :, term], chain.piece) + total * chain.offset[..., None, None]
    return total


def _reversed(maps: Stretch) -> Stretch:
    """What the same steps do to the information, last step first."""
    return Stretch(maps.F.mT.flip(1), maps.H.flip(1), maps.G.flip(1))


def _follow(start: Tensor, parts: Iterator[Stretch], series: Tensor, count: Tensor) -> Tensor:
    """Where the first ``count`` maps of all ``parts`` take ``start``, in the given series."""

    def join(first: Sequence[Tensor], second: Sequence[Tensor]) -> Stretch:
        return Stretch(*first).then(Stretch(*second))

    found, start = start[series], start[:, None]
    for maps in parts:
        so_far = associative_scan(join, torch.broadcast_tensors(*maps, start)[:3], 1)
        path = Stretch(*so_far)(start)
        here = (count > 0) & (count <= path.shape[1])
        found[here] = path[series[here], count[here] - 1]
        start, count = path[:, -1:], count - path.shape[1]
    return found
