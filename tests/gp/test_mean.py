import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import gpytorch_lfm as lfm

A = np.array([[-0.3, 1.0, 0.0], [-2.0, -0.4, 0.5], [0.1, 0.0, -1.5]])
M = np.array([[0.0, 1.0], [1.0, 0.0], [0.5, -0.5]])
C = np.array([[1.0, 0.0, 0.0], [0.3, -1.0, 2.0]])
rng = np.random.default_rng(0)
TIMES, VALUES = rng.uniform(1, 6, 7), rng.normal(size=(7, 2))
ORDER = np.argsort(TIMES)


def plant():
    return lfm.LinearSystem(A, np.ones((3, 1)), C, M)


def input_at(t, interpolation):
    times, values = TIMES[ORDER], VALUES[ORDER]
    if interpolation == "hold":
        return values[max(np.searchsorted(times, t, side="right") - 1, 0)]
    return np.array([np.interp(t, times, column) for column in values.T])


def integrated(t, start, state, interpolation):
    """Runge-Kutta from one break of the input to the next."""
    breaks = np.unique(np.r_[start, TIMES[TIMES > start], t])
    states = [state]
    for begin, end in zip(breaks[:-1], breaks[1:]):  # noqa: B905, RUF007

        def slope(time, f, last=end - 1e-13):
            return A @ f + M @ input_at(min(time, last), interpolation)

        states.append(solve_ivp(slope, (begin, end), states[-1], rtol=1e-11, atol=1e-13).y[:, -1])
    return torch.tensor(np.array(states)[np.searchsorted(breaks, t)])


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize("start", [None, 0.0, 3.1, 7.0])
def test_matches_runge_kutta_before_among_and_after_the_inputs(start, interpolation):
    begin = 0.0 if start is None else start
    t = begin + np.array([4.0, 0.0, 0.5, 8.0, 2.2, 2.2, 1e-9])
    state = np.linalg.solve(A, -M @ VALUES[ORDER[0]]) if start is None else np.array([1.0, -2, 3])
    mean = lfm.ResponseMean(
        plant(),
        (TIMES, VALUES),
        start=start,
        interpolation=interpolation,
        initial_state=None if start is None else state,
    )
    expected = integrated(t, begin, state, interpolation)
    assert_close(mean.state(t), expected, rtol=1e-8, atol=1e-9)
    assert_close(mean(torch.tensor(t)), expected @ torch.tensor(C).T, rtol=1e-8, atol=1e-9)


def test_pairs_pick_outputs():
    mean = lfm.ResponseMean(plant(), (TIMES, VALUES))
    t, index = torch.tensor([2.0, 5.0, 3.0]), torch.tensor([1, 0, 1])
    assert_close(mean(torch.stack([t, index], -1)), mean(t)[range(3), index])


def test_an_accelerometer_feels_the_input_at_once():
    system = lfm.Structure([[2.0]], [[0.3]], [[5.0]], acceleration=[0])
    mean = lfm.ResponseMean(system, ([0, 1], [0.0, 4.0]), start=0)
    assert_close(mean(torch.tensor([0.5, 1.0])), torch.tensor([0.0, 2.0]))


def test_a_repeated_time_is_a_jump():
    mean = lfm.ResponseMean(
        lfm.FirstOrder(0.0), ([0, 1, 1, 2], [0, 2, -1, -1]), start=0, interpolation="linear"
    )
    assert_close(mean(torch.tensor([0.5, 1.0, 3.0])), torch.tensor([0.25, 1.0, -1.0]))


def test_free_response_without_inputs():
    t = torch.linspace(1, 4, 5)
    for system in lfm.FirstOrder(0.5), lfm.LinearSystem([[-0.5]], [[1.0]], [[1.0]]):
        mean = lfm.ResponseMean(system, start=1, initial_state=[100.0])
        assert_close(mean(t), 100 * torch.exp(-0.5 * (t - 1)))


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize(("second", "unit"), [(1e-9, 1e28), (3e7, 1e-28)])
def test_any_units(second, unit, interpolation):
    t = torch.linspace(0, 9, 11)
    plain = lfm.ResponseMean(plant(), (TIMES, VALUES), interpolation=interpolation)
    system = lfm.LinearSystem(A / second, np.ones((3, 1)), C, M / second * unit)
    scaled = lfm.ResponseMean(system, (TIMES * second, VALUES), interpolation=interpolation)
    assert_close(scaled(t * second) / unit, plain(t), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("start", [None, 0.0])
def test_gradients_match_finite_differences(start):
    mean = lfm.ResponseMean(
        lfm.Oscillator(2.0, 1.0),
        (TIMES, VALUES[:, 0]),
        start=start,
        interpolation="linear",
        learn_initial_state=start is not None,
    )
    parameters = {k: v.detach() + 0 for k, v in mean.named_parameters() if v.requires_grad}
    assert len(parameters) == (2 if start is None else 3)

    def call(t, *values):
        return torch.func.functional_call(mean, dict(zip(parameters, values, strict=True)), (t,))

    inputs = [torch.tensor([0.3, 2.5, 7.0]), *parameters.values()]
    assert torch.autograd.gradcheck(call, [value.requires_grad_() for value in inputs])


def test_batches_of_systems_inputs_states_and_times_broadcast():
    decay, times = torch.tensor([0.5, 2.0]), torch.rand(3, 1, 6) * 4
    values, state, t = torch.randn(2, 6), torch.randn(3, 2, 1), torch.rand(4, 1, 1, 5, 1) * 5
    system = lfm.FirstOrder(decay[:, None], batch_shape=torch.Size([2]))
    together = lfm.ResponseMean(system, (times, values), start=0, initial_state=state)(t)
    assert together.shape == (4, 3, 2, 5)
    for i, j, k in (0, 0, 0), (3, 2, 1), (1, 1, 0):
        alone = lfm.ResponseMean(
            lfm.FirstOrder(decay[k]), (times[j, 0], values[k]), start=0, initial_state=state[j, k]
        )
        assert_close(together[i, j, k], alone(t[i, 0, 0]))


def test_input_times_survive_float32_copying_and_pickling():
    t = torch.tensor([0.1, 0.3, 0.9])
    near = lfm.ResponseMean(lfm.FirstOrder(1.0), ([0, 0.25, 0.5], [0, 1, -1]))
    far = lfm.ResponseMean(lfm.FirstOrder(1.0), (1.7e9 + np.array([0, 0.25, 0.5]), [0, 1, -1]))
    far = pickle.loads(pickle.dumps(copy.deepcopy(far.float())))
    assert_close(far(t + 1.7e9), near(t), rtol=0, atol=1e-6)
    assert near(t.float()).dtype == torch.float32


def test_runs_on_the_meta_device():
    mean = lfm.ResponseMean(lfm.Oscillator(0.1, 1.0), (TIMES, VALUES[:, 0])).to("meta")
    mean(torch.empty(9, device="meta")).sum().backward()
    assert mean.system.raw_damping.grad.is_meta


def test_a_shared_system_counts_its_priors_once():
    system = lfm.FirstOrder(1.0, decay_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    model = gpytorch.Module()
    model.mean_module = lfm.ResponseMean(
        system,
        start=0,
        learn_initial_state=True,
        initial_state_prior=gpytorch.priors.NormalPrior(0.0, 1.0),
    )
    model.covar_module = lfm.LatentForceKernel(system, gpytorch.kernels.RBFKernel(), start=0)
    names = sorted(name.rsplit(".")[-1] for name, *_ in model.named_priors())
    assert names == ["decay_prior", "initial_state_prior"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"control": ([0, 1], [1, 2, 3])}, "values of shape"),
        ({"control": ([], [])}, "n ≥ 1"),
        ({"control": (np.ones((2, 4)), np.ones((3, 4)))}, "values of shape"),
        ({"control": ([0, np.nan], [1, 2])}, "`control` has NaN"),
        ({"control": ([0, 1], [1, np.inf])}, "`control` has NaN"),
        ({"control": np.ones(5)}, "not a pair"),
        ({"control": ([0], [1]), "interpolation": "cubic"}, "`interpolation`"),
        ({"initial_state": [1, 0]}, "Pass `start`"),
        ({"start": 0, "initial_state": [1, 0, 0]}, "Pass 2 values"),
        ({"start": np.nan}, "`start` has NaN"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lfm.ResponseMean(lfm.Oscillator(0.1, 1.0), **arguments)


def test_bad_calls():
    with pytest.raises(ValueError, match="before `start`"):
        lfm.ResponseMean(plant(), start=0)(torch.tensor([-1.0]))
    with pytest.raises(ValueError, match="output index"):
        lfm.ResponseMean(plant())(torch.tensor([[1.0, 2.0]]))
    with pytest.raises(ValueError, match="`start`"):
        lfm.ResponseMean(lfm.FirstOrder(-1.0), ([0], [1]))(torch.tensor([1.0]))
    with pytest.raises(ValueError, match="overflows"):
        lfm.ResponseMean(lfm.FirstOrder(-1.0), ([0], [1]), start=0)(torch.tensor([1e3]))
