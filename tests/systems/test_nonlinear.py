import math

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior

import gpytorch_lfm as lfm


def swing(state, force, control, gravity):
    angle, rate = state
    return rate, 2 * force + control - gravity * angle.sin() - 0.1 * rate


def pendulum(drift=swing, measurement=lambda state: state[0].sin(), **options):
    options = {"initial_state": [0.0, 0.0], "constants": {"gravity": 9.8}} | options
    return lfm.NonlinearSystem(drift, measurement, **options)


def test_linearize_gives_the_derivatives():
    found = pendulum().linearize([1.0, 0.0]).matrices()
    A = [[0, 1], [-9.8 * math.cos(1), -0.1]]
    wanted = A, [[0], [2]], [[math.cos(1), 0]], [[0], [1]], [[0]], [[0]]
    for got, matrix in zip(found, wanted, strict=True):
        torch.testing.assert_close(got, torch.tensor(matrix, dtype=torch.float64))


def test_constants_follow_gpytorchs_pattern():
    prior = LogNormalPrior(2.0, 1.0)
    system = pendulum(priors={"gravity": prior}, constraints={"gravity": Interval(1.0, 20.0)})
    system.gravity = 1.6
    assert system.linearize().matrices().A[1, 0].item() == pytest.approx(-1.6)
    assert [name for name, p in system.named_parameters() if p.requires_grad] == ["raw_gravity"]
    assert [entry[2] for entry in system.named_priors()] == [prior]


def test_a_batch_can_be_indexed():
    batch = pendulum(constants={"gravity": [1.0, 2.0]}, batch_shape=(2,))
    assert batch.linearize().matrices().A[:, 1, 0].tolist() == pytest.approx([-1, -2])
    assert batch[1].linearize().matrices().A[1, 0].item() == pytest.approx(-2)


def test_a_drift_may_build_its_result_in_any_ordinary_way():
    def stacked(state, force):
        return torch.stack([state[1], force[0] - state[0]])

    def assigned(state, force):
        rate = torch.zeros_like(state)
        rate[0], rate[1] = state[1], force[0] - state[0]
        return rate

    def by_keywords(**given):
        return [given["state"][1], given["force"] - given["state"][0]]

    for drift in stacked, assigned, by_keywords:
        assert pendulum(drift).linearize().matrices().A.tolist() == [[0, 1], [-1, 0]]


@pytest.mark.parametrize(
    ("drift", "error", "message"),
    [
        ("swing", TypeError, "`drift` is a str"),
        (lambda x, u: x, TypeError, "argument `x`"),
        (lambda state: None, TypeError, "returned None"),
        (lambda state: state[0], ValueError, "returns 1 values"),
        (lambda state: state[2], ValueError, "lengths"),
        (lambda state: np.sin(state), ValueError, "torch operations only"),
        (lambda state: (state[1], math.sin(state[0])), ValueError, "torch operations only"),
        (lambda state: torch.tensor([state[1], -state[0]]), ValueError, "torch operations only"),
        (lambda state: state if state[0] > 0 else -state, ValueError, "torch.where"),
        (lambda state: state.sqrt(), ValueError, "NaN or infinite"),
        (lambda state: state.mul_(2), ValueError, "`drift`"),
    ],
)
def test_a_bad_drift_is_refused_at_once(drift, error, message):
    with pytest.raises(error, match=message):
        pendulum(drift)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_state": [0.0, math.nan]}, "initial_state"),
        ({"initial_state": [[0.0, 0.0]]}, "initial_state"),
        ({"constants": {"gravity": 1.0, "force": 1.0}}, "reserved"),
        ({"learn": ["mass"]}, "learn"),
        ({"priors": {"mass": None}}, "priors"),
        ({"max_step": 0.0}, "max_step"),
        ({"num_forces": 0}, "num_forces"),
        ({"measurement": lambda state: state[:0]}, "measurement"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pendulum(**options)
