"""Which modes of a linear system its outputs cannot see. NumPy, one system at a time.

A mode λ is hidden if [A − λI; C] loses rank (the Popov-Belevitch-Hautus test); the transposes
give the modes that the inputs cannot move. Two things make the test sound for a cascade of parts
whose time scales lie decades apart. Eigenvalues are taken part by part, so each is as accurate as
its own part allows. And the rank is judged after scaling rows and columns by the sizes of the
entries that went into them, so a weak link is still a link, in any units.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, svdvals
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

_ROUND_OFF = 100 * np.finfo(np.float64).eps
_SINGULAR = 1e-11  # of a pencil whose rows and columns have unit size
_SAME = 1e-9  # the relative distance within which two modes are one
_TURN = 1e-6  # of a revolution in each step: a period in float32 misses its step by less


class Hidden(NamedTuple):
    """Modes that are hidden together, and in how many independent directions."""

    modes: tuple[complex, ...]
    directions: int

    @property
    def stable(self) -> bool:
        return self.modes[0].real < 0


def distinct_modes(A: np.ndarray) -> list[complex]:
    """The eigenvalues of A, each once. A real part that is only round-off is exactly zero."""
    count, part = connected_components(A != 0, connection="strong")
    modes: list[complex] = []
    for label in range(count):
        for mode in _modes_of_part(A[np.ix_(part == label, part == label)]):
            if not any(same_mode(mode, other) for other in modes):
                modes.append(mode)
    return sorted(modes, key=lambda mode: (-mode.real, -mode.imag))


def same_mode(first: complex, second: complex) -> bool:
    """Whether two computed eigenvalues are one."""
    return abs(first - second) <= _SAME * abs(first)


def aliases(modes: list[complex], dt: float | None) -> list[tuple[complex, ...]]:
    """Group the modes that sampling every ``dt`` makes look alike: those with one e^{λ dt}."""
    groups: list[list[complex]] = []
    for mode in modes:
        for group in groups:
            if dt is not None and _whole_turns(mode - group[0], dt):
                group.append(mode)
                break
        else:
            groups.append([mode])
    return [tuple(group) for group in groups]


def unobservable(A: np.ndarray, C: np.ndarray, dt: float | None = None) -> list[Hidden]:
    """The modes of x' = A x that leave no trace in C x, watched always or every ``dt``.

    An eigenvector of e^{A dt} is a sum of eigenvectors of A whose modes are aliases, so the
    sampled test needs no exponential, in which every fast mode would underflow to the same zero.
    """
    identity = np.eye(len(A))
    hidden = []
    for group in aliases(distinct_modes(A), dt):
        outputs = np.tile(C, len(group))
        pencil = np.vstack([block_diag(*(A - mode * identity for mode in group)), outputs])
        sizes = block_diag(*(abs(A) + abs(mode) * identity for mode in group))
        scaled = pencil * _equilibrate(np.vstack([sizes, abs(outputs)]))
        if directions := int((svdvals(scaled) <= _SINGULAR).sum()):
            hidden.append(Hidden(group, directions))
    return hidden


def uncontrollable(A: np.ndarray, M: np.ndarray, dt: float | None = None) -> list[Hidden]:
    """The modes of x' = A x + M c that c cannot move, acting freely or held for ``dt``."""
    hidden = unobservable(A.T, M.T, dt)
    if dt is not None:
        # A held input does no net work on a mode that goes round a whole number of times.
        known = {mode for group in hidden for mode in group.modes}
        turning = [mode for mode in distinct_modes(A) if _whole_turns(mode, dt)]
        hidden += [Hidden((mode,), 1) for mode in turning if mode not in known]
    return hidden


def name_modes(modes: list[complex]) -> str:
    """Write modes for a message, a conjugate pair as one: ``-1, -0.05 ± 0.9987i``."""
    names = (
        f"{mode.real + 0:.4g} ± {abs(mode.imag):.4g}i" if mode.imag else f"{mode.real + 0:.4g}"
        for mode in modes
    )
    return ", ".join(dict.fromkeys(names))


def _whole_turns(gap: complex, dt: float) -> bool:
    """Whether e^{gap × dt} = 1 although the gap is not zero."""
    turns = gap * dt / (2j * np.pi)
    whole = round(turns.real)
    return whole != 0 and abs(turns - whole) <= max(_TURN, _SAME * abs(whole))


def _modes_of_part(A: np.ndarray) -> list[complex]:
    """The distinct eigenvalues of a matrix that cannot be permuted to block triangular form.

    Round-off scatters a k-fold eigenvalue by its k-th root, but leaves the mean of the scatter
    accurate. Neighbours belong to one scatter if the point between them is an eigenvalue too.
    """
    A = dgebal(A, scale=1, permute=0)[0]
    values = np.linalg.eigvals(A).astype(complex)
    noise = _ROUND_OFF * np.linalg.norm(A, 1)
    distances = abs(values[:, None] - values) / (noise or 1) + 1  # an edge must not weigh zero
    linked = np.zeros(A.shape, dtype=bool)
    for i, j in zip(*minimum_spanning_tree(distances).nonzero(), strict=True):
        linked[i, j] = svdvals(A - (values[i] + values[j]) / 2 * np.eye(len(A)))[-1] <= noise
    count, scatter = connected_components(linked, directed=False)
    means = (values[scatter == label].mean() for label in range(count))
    return [complex(z.real * (abs(z.real) > noise), z.imag * (abs(z.imag) > noise)) for z in means]


def _equilibrate(sizes: np.ndarray) -> np.ndarray:
    """Factors rᵢ cⱼ that bring each row and column of ``sizes`` to about unit sum.

    Centring the logarithms removes the units exactly. Sinkhorn's iteration then takes the
    influence back from tiny entries that larger ones make unimportant.
    """
    present = sizes > 0
    logs = np.log(np.where(present, sizes, 1))
    normal = np.block([[np.diag(present.sum(1)), present], [present.T, np.diag(present.sum(0))]])
    shifts = np.linalg.solve(normal + 1e-6 * np.eye(len(normal)), np.r_[logs.sum(1), logs.sum(0)])
    rows, columns = np.split(np.exp(-shifts), [len(sizes)])
    for _ in range(200):
        rows = 1 / np.where(present.any(1), sizes @ columns, 1)
        columns = 1 / np.where(present.any(0), rows @ sizes, 1)
    return rows[:, None] * columns
