"""From many starts to one maximum: screen them, race the best, and finish on all the data."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..base_kernel import PriorKernel
from ..inference import is_exact
from ..terms import latent_force_kernel
from .climb import Climb
from .objective import Objective, Trial
from .starts import Starts

_TOLERANCE = 1e-6  # nats
_EVALUATIONS = 1000


class _Effort(NamedTuple):
    """How hard to search. It goes by the kind of model, never the clock, so fits repeat."""

    values: int  # how much of the data ranks the starts
    starts: int
    heats: tuple[tuple[int, int], ...]  # how many climbs go on, for how many evaluations


_THOROUGH = _Effort(6000, 32, ((7, 6), (4, 10), (3, 30)))
_DENSE = _THOROUGH._replace(values=300)
_SPARING = _Effort(1500, 0, ((3, 5), (2, 8), (1, 30)))


class Search:
    """The search for the maximum of an objective, which keeps the best point that it finds.

    Attributes:
        converged: Whether it ended at a maximum.
        units: The size of a large change in each coordinate, at the end.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = self._part = objective
        self.converged = False
        self.units = np.ones(objective.coordinates.size)
        self._probed = np.ones(objective.coordinates.size)

    def run(self) -> None:
        """Search, or raise the model's own error if no start can be computed."""
        whole = self.objective
        own = whole(whole.best.point, gradient=False)
        self.converged = not whole.coordinates.size
        if self.converged:
            _require([own], own)
            return
        try:
            self._starts = Starts(whole)
        except Exception:
            _require([own], own)  # the model's own error says more
            raise
        effort = self._effort()
        growth = self._choose_rows(effort.values)

        trials = self._screen(effort)
        if own.error is not None:
            _require((whole(trial.point, gradient=False) for trial in trials[:4]), own)
        climbs = self._race(trials, effort)
        if self._part is not whole:
            for climb in climbs:
                climb.move_to(whole, growth)
            climbs = _leaders(climbs)
        if not climbs or whole.best.value > climbs[0].top.value + 1e-3:
            climbs.insert(0, self._climb(whole, whole.best.point))
        winner = climbs[0]
        _require([winner.top], winner.top)
        self.units = winner.units
        winner.run(_EVALUATIONS, _TOLERANCE)
        self.converged = winner.promise < 1e-2

    def settle(self) -> None:
        """After an interruption, try on all the data the best point found on a part of it."""
        if self._part is not self.objective and self._part.best.value > -math.inf:
            self.objective(self._part.best.point, gradient=False)

    def _effort(self) -> _Effort:
        model = self.objective.model
        if self._starts.is_field or not is_exact(model):
            return _SPARING
        markov = any(isinstance(part, PriorKernel) and part.markov for part in model.modules())
        return _THOROUGH if markov else _DENSE

    def _choose_rows(self, values: int) -> float:
        """Rank the starts on about so many values, if that is far fewer; return the ratio."""
        whole, times = self.objective, self._starts.inputs[0, :, 0]
        instants, instant = np.unique(times, return_inverse=True)
        total = whole.model.train_targets.numel()
        keep = max(len(instants) * values // total, 32 if self._starts.is_field else 150)
        if 1.5 * keep > len(instants):
            return 1.0
        physics = latent_force_kernel(whole.model)
        if self._starts.is_field or (physics is not None and not physics.system.linear):
            chosen = np.arange(keep)  # these pay for every gap
        else:
            # Unbroken runs show the short time scales, and scattered instants the long ones.
            firsts = np.linspace(0, len(instants) - keep // 4, 3).astype(int)
            scattered = np.random.default_rng(0).choice(len(instants), keep // 4, replace=False)
            chosen = np.r_[(firsts[:, None] + np.arange(keep // 4)).ravel(), scattered]
        rows = np.flatnonzero(np.isin(instant, chosen))
        part = whole.on_rows(rows)
        try:
            usable = part(self._starts.point(self._middle()), gradient=False).error is None
        except (RuntimeError, IndexError):  # a module of the user's holds something for each row
            usable = False
        if not usable or part.model.train_targets.isnan().double().mean() > 0.9:
            return 1.0
        self._part = part
        return len(times) / len(rows)

    def _middle(self) -> tuple[int, ...]:
        return tuple(1 if len(moves) == 4 else 0 for moves in self._starts.choices)

    def _screen(self, effort: _Effort) -> list[Trial]:
        """Starts worth climbing from, best first: for each move, the best start that makes it."""
        starts, sizes = self._starts, [len(moves) for moves in self._starts.choices]
        tried: dict[tuple[int, ...], Trial] = {}

        def value(picks: tuple[int, ...]) -> float:
            if picks not in tried:
                tried[picks] = self._part(starts.point(picks), gradient=False)
            return tried[picks].value

        if math.prod(sizes) <= effort.starts:
            spread = list(itertools.product(*map(range, sizes)))
        else:
            random = np.random.default_rng(0)
            spread = [tuple(map(random.integers, sizes)) for _ in range(effort.starts * 2 // 3)]
        best = max([self._middle(), *spread], key=value)
        for i, size in enumerate(sizes):
            best = max(((*best[:i], pick, *best[i + 1 :]) for pick in range(size)), key=value)

        champions = {best} | {
            max((picks for picks in tried if picks[i] == pick), key=value)
            for i, size in enumerate(sizes)
            for pick in range(size)
        }
        trials = [tried[picks] for picks in sorted(champions)]
        trials += [self._part(point, gradient=False) for point in (starts.point(None), starts.own)]
        trials += self._crossed([*tried.values(), *trials])
        trials = [trial for trial in trials if trial.error is None]
        return sorted(trials, key=lambda trial: -trial.value)

    def _race(self, trials: list[Trial], effort: _Effort) -> list[Climb]:
        if not trials:
            return []
        self._probe(trials[0])
        climbs = [self._climb(self._part, trial.point) for trial in trials[: effort.heats[0][0]]]
        for count, evaluations in effort.heats:
            climbs = _leaders(climbs)[:count]
            for climb in climbs:
                climb.run(evaluations, 1e-2)
            crossed = self._crossed([climb.top for climb in climbs])
            climbs += [self._climb(self._part, trial.point) for trial in crossed]
        return _leaders(climbs)

    def _crossed(self, trials: Sequence[Trial]) -> list[Trial]:
        """The point at which each series of a batch has its own best parameters, if that is new."""
        member = self.objective.coordinates.member
        trials = sorted((t for t in trials if t.shares is not None), key=lambda t: -t.value)
        if not trials or member.max() < 1:
            return []
        best = np.argmax([trial.shares for trial in trials], axis=0)
        if not best.any():
            return []
        points = np.array([trial.point for trial in trials])
        point = points[np.where(member < 0, 0, best[member]), np.arange(len(member))]
        return [self._part(point, gradient=False)]

    def _probe(self, trial: Trial) -> None:
        """Find a unit for each tensor that is all zeros: a step that moves the value a little."""
        unknown = np.isnan(self._starts.units(trial.point))
        for block in self.objective.coordinates:
            if not unknown[block.index].any():
                continue
            small, large, power = -math.inf, math.inf, 0.0
            for _ in range(10):
                point = trial.point.copy()
                point[block.index] += unknown[block.index] * 10**power
                change = abs(self._part(point, gradient=False).value - trial.value)
                if 1 < change < 100:
                    break
                small, large = (power, large) if change <= 1 else (small, power)
                leap = max(2, abs(power))
                power = float(np.clip((small + large) / 2, power - leap, power + leap))
                if abs(power) > 64:  # it has no effect
                    power = 0.0
                    break
            self._probed[block.index] = 10**power

    def _climb(self, objective: Objective, point: np.ndarray) -> Climb:
        units = self._starts.units(point)
        return Climb(objective, point, np.where(np.isnan(units), self._probed, units))


def _leaders(climbs: list[Climb]) -> list[Climb]:
    """The climbs from the highest down, without those that are following another."""
    kept: list[Climb] = []
    for climb in sorted(climbs, key=lambda climb: -climb.top.value):
        gaps = [np.abs((climb.top.point - k.top.point) / climb.units).max() for k in kept]
        if climb.top.error is None and min(gaps, default=1) > 0.3:
            kept.append(climb)
    return kept


def _require(trials: Iterable[Trial], own: Trial) -> None:
    """Raise the error of ``own`` unless one of the trials has none."""
    if own.error is not None and all(trial.error is not None for trial in trials):
        raise own.error
