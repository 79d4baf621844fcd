import copy
import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch.testing import assert_close

import gpytorch_lfm as lfm

STIFFNESS = [[2.0, -1.0], [-1.0, 1.0]]


def same_matrices(one, other, rtol=1e-13):
    for left, right in zip(one.matrices(), other.matrices(), strict=True):
        assert_close(*torch.broadcast_tensors(left, right), rtol=rtol, atol=0)


def test_positive_entries_are_logarithms_and_the_rest_are_free():
    system = lfm.FirstOrder([1e-28, 0.0, -2.0])
    assert_close(system.raw_decay.data, torch.tensor([math.log(1e-28), 0, -2]))
    system.raw_decay.data[1] = 1000.0
    system.decay.sum().backward()
    assert_close(system.raw_decay.grad, torch.tensor([1e-28, 1, 1]), atol=0, rtol=1e-13)


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "stays positive"), (0, "stays positive"), (math.nan, "NaN"), ([1, 2], "shape")],
)
def test_a_failed_setter_changes_nothing(value, message):
    system = lfm.Oscillator(0.1, 1.0)
    system.damping = 0.3
    with pytest.raises(ValueError, match=f"`damping`.*{message}"):
        system.damping = value
    assert system.damping.item() == pytest.approx(0.3, rel=1e-15)


def test_own_constraint():
    system = lfm.FirstOrder(0.5, decay_constraint=Interval(0.25, 1.0, initial_value=0.9))
    assert system.decay.item() == pytest.approx(0.5)
    assert system.initialize(decay=0.75).decay.item() == pytest.approx(0.75)
    with pytest.raises(ValueError, match="inside its constraint"):
        system.decay = 2.0
    with pytest.raises(TypeError, match="decay_prior"):
        lfm.FirstOrder(1.0, decay_prior=3.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lfm.Oscillator([0.1, -0.3], 1.234e28),
        lambda: lfm.FirstOrder(0.3, decay_constraint=Interval(0.125, 7)),
        lambda: lfm.Structure([0.1, 0.7], 0.0, [[2.1, -0.3], [-0.3, 1.1]]),
    ],
)
def test_float32_loses_none_of_the_given_digits(build):
    exact = build()
    torch.set_default_dtype(torch.float32)
    system = build()
    assert {parameter.dtype for parameter in system.parameters()} == {torch.float32}
    same_matrices(system, exact)
    same_matrices(system.expand_batch((2,))[1].double().float().double(), exact)


def test_a_trained_value_is_not_restored():
    torch.set_default_dtype(torch.float32)
    system = lfm.FirstOrder(0.1)
    system.raw_decay.data.fill_(0.0)
    assert system.double().decay == 1


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (lfm.Oscillator([0.1, -0.2], 0.0), lfm.Oscillator([-1.0, 3.0], 5.0)),
        lambda: (lfm.Structure(1, 0.1, STIFFNESS), lfm.Structure(2, 0, torch.zeros(2, 2))),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_state_dict_loads_across_signs(pair, order):
    source, target = pair()[::order]
    target.load_state_dict(source.state_dict())
    same_matrices(target, source)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_independent_and_keep_priors(clone):
    system = lfm.Oscillator(0.1, 2.0, damping_prior=LogNormalPrior(0.0, 1.0))
    system.matrices().A.sum().backward()
    other = clone(system)
    same_matrices(system, other)
    other.sample_from_prior("damping_prior")
    assert system.damping.item() == pytest.approx(0.1) != other.damping.item()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_prior_on_a_matrix_in_a_batched_likelihood(batch):
    prior = NormalPrior(0.0, 1.0)
    x, y = torch.randn(3, 4, 1), torch.randn(3, 4)
    model = gpytorch.models.ExactGP(x, y, gpytorch.likelihoods.GaussianLikelihood())
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    marginal = gpytorch.distributions.MultivariateNormal(0 * y, torch.eye(4).expand(3, 4, 4))
    without = mll(marginal, y)
    values = torch.randn(*batch, 2, 5)
    model.system = lfm.FirstOrder([1, 2], values, sensitivity_prior=prior, batch_shape=batch)
    assert_close(4 * (mll(marginal, y) - without), prior.log_prob(values).sum((-1, -2)).expand(3))


def test_indexing_and_expanding_a_batch():
    decay = torch.tensor([[1.0, -2.0, 3.0], [0.0, 5.0, 6.0]])
    system = lfm.FirstOrder(decay, batch_shape=(2, 3))
    for index in 1, (0, 1), (slice(None), 1), (..., torch.tensor([2, 0])):
        part = system[index]
        assert part.batch_shape == decay[index].shape
        assert_close(part.matrices().A[..., 0, 0], -decay[index])
    assert_close(system.expand_batch((4, 2, 3)).decay, decay.expand(4, 2, 3))
    with pytest.raises(ValueError, match="cannot expand"):
        system.expand_batch((3,))


@pytest.mark.parametrize("raw", [math.nan, math.inf, 1000.0])
def test_a_non_finite_parameter_is_named(raw):
    system = lfm.Oscillator(0.1, 1.0)
    system.raw_stiffness.data.fill_(raw)
    with pytest.raises(ValueError, match=r"`stiffness` of Oscillator is NaN or infinite"):
        system.matrices()


def test_meta_device():
    system = lfm.Structure([1, 2], 0.1, STIFFNESS, acceleration=0).to("meta")
    assert all(matrix.is_meta for matrix in system.matrices())


def test_botorch_finds_no_bounds_on_raw_values():
    utils = pytest.importorskip("botorch.optim.utils")
    for system in lfm.Oscillator([1, 2], [1, -2]), lfm.Structure(1, 0.1, STIFFNESS):
        assert utils.get_bounds_as_ndarray(*utils.get_parameters_and_bounds(system)) is None


def test_held_entries_stay_under_an_optimiser_and_follow_the_batch():
    decay = torch.tensor([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    system = lfm.FirstOrder(decay, batch_shape=(2,)).hold("decay", decay % 2 == 0)
    assert system.state_dict().keys() == lfm.FirstOrder(decay, batch_shape=(2,)).state_dict().keys()

    def moves(system):
        before, optimiser = system.decay.detach(), torch.optim.Adam(system.parameters())
        optimiser.zero_grad()
        system.matrices().A.sum().backward()
        optimiser.step()
        return (system.decay != before).tolist()

    assert moves(system) == [[True, False, True], [False, True, False]]
    assert moves(pickle.loads(pickle.dumps(system[1])).float()) == [False, True, False]
    assert moves(system.hold("decay", [])) == [[True] * 3] * 2


def test_holding_the_zeros_of_a_matrix_fits_as_the_same_physics_by_name():
    t = torch.linspace(0, 30, 120)
    y = torch.sin(1.3 * t) + torch.cos(0.4 * t) + 0.1 * torch.randn(120)
    matrix = lfm.LinearSystem([[0, 1], [-2, -0.5]], [0, 1], [1, 0], learn=["A"]).hold("A", 0)
    spring, force = lfm.Oscillator(0.5, 2.0), gpytorch.kernels.MaternKernel().requires_grad_(False)
    held, named = (
        lfm.fit(lfm.LatentForceGP(t, y, lfm.LatentForceKernel(system, force), noise=0.01))
        for system in (matrix, spring)
    )
    assert matrix.A[0].tolist() == [0, 1]
    assert_close(matrix.A, spring.matrices().A, rtol=1e-2, atol=0)
    (found,), (damping, stiffness) = held.parameters.values(), named.parameters.values()
    errors = torch.tensor([[0, 0], [stiffness.standard_error, damping.standard_error]])
    assert_close(found.standard_error, errors, rtol=2e-2, atol=0)
    assert not held.undetermined


@pytest.mark.parametrize(
    ("name", "index", "message"),
    [("decay", 0, "Choose from"), ("mass", 2, r"shape is \(2,\)"), ("stiffness", 0, "symmetric")],
)
def test_what_cannot_be_held_is_refused(name, index, message):
    with pytest.raises(ValueError, match=message):
        lfm.Structure([1.0, 2.0], 0.1, STIFFNESS).hold(name, index)
