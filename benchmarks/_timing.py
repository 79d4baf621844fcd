"""What all benchmarks share: options, timing, and the printed table."""

import argparse
import statistics
import time
from collections.abc import Callable

import torch


def options(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=torch.device)
    return parser


def seconds(work: Callable[[], object], repeats: int = 5, *, warm_up: bool = True) -> float:
    """The median wall time of ``work``, by default after a call that warms caches and compiles."""
    times = []
    for _ in range(repeats + warm_up):
        begin = time.perf_counter()
        work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - begin)
    return statistics.median(times[-repeats:])


def in_turns(*works: Callable[[], object], repeats: int = 1, rounds: int = 5) -> list[float]:
    """The median time of each, measured in turns so that all meet the same changes of speed."""
    times = [[seconds(work, repeats) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def report(work: str, ours: float, peer: float, target: float | None = None) -> None:
    """Print one row: our time, the peer's, their ratio, and the ratio not to exceed."""
    row = f"{work:<56}{ours:>10.4g} s{peer:>10.4g} s{ours / peer:>9.3g} ×"
    if target is not None:
        row += f"   target {target:g} ×: {'met' if ours / peer <= target else 'MISSED'}"
    print(row, flush=True)
