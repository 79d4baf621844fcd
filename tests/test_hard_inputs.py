"""Kinds of input on which neighbouring libraries fail, in both backends and every engine."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpytorch_lfm as lfm
from tests.gp.support import (
    ROUTES,
    LargestTensor,
    StockGP,
    assert_close,
    assert_same_posterior,
    celerite_spring,
    gradients,
    matern,
    series,
    spring,
    stock_likelihood,
    two_outputs,
)

pytestmark = pytest.mark.parametrize("route", ROUTES)
DENSE = {"backend": "greens"}


def textbook_likelihood(K, y, noise):
    total = K + noise * torch.eye(len(y))
    return torch.distributions.MultivariateNormal(torch.zeros(len(y)), total).log_prob(y)


def assert_gradient_equals_differences(model, step=1e-5, tolerance=1e-6):
    exact, differences = gradients(lfm.log_marginal_likelihood(model), model), []
    with torch.no_grad():
        for parameter in (p.view(-1) for p in model.parameters() if p.requires_grad):
            for i, value in enumerate(parameter.tolist()):
                ends = []
                for moved in (value + step, value - step, value):
                    parameter[i] = moved
                    ends.append(lfm.log_marginal_likelihood(model))
                differences.append((ends[0] - ends[1]) / (2 * step))
    assert_close(exact, torch.stack(differences), tolerance)


def assert_same_model(model, other, new, tolerance=1e-8):
    values = [lfm.log_marginal_likelihood(m) for m in (model, other)]
    assert_close(*values, tolerance)
    assert_close(gradients(values[0], model), gradients(values[1], other), tolerance)
    assert_same_posterior(lfm.predict(model, new), lfm.predict(other, new), tolerance)


@pytest.mark.parametrize("force", [matern, lambda **_: ScaleKernel(RBFKernel())], ids=["M", "RBF"])
def test_long_gaps_at_julian_dates_give_the_prior_between(route, force):
    kernel = lfm.LatentForceKernel(lfm.Oscillator(10.0, 50.0), force(), **route)
    kernel.force.base_kernel.lengthscale = 0.2
    nights = 2.455e6 + 1000 * torch.arange(3.0)[:, None] + torch.rand(3, 10)
    y = 0.01 * torch.randn(3, 10)
    model = lfm.LatentForceGP(nights.flatten(), y.flatten(), kernel, noise=1e-5)
    apart = lfm.LatentForceGP(nights, y, kernel, noise=1e-5)
    together, alone = lfm.log_marginal_likelihood(model), lfm.log_marginal_likelihood(apart).sum()
    assert_close(together, alone)
    assert_close(gradients(together, kernel), gradients(alone, kernel))
    between = lfm.predict(model, [2.4555e6]).output
    assert between.mean.abs() < 1e-100
    assert_close(between.variance, kernel(torch.zeros(1), diag=True))


@pytest.mark.parametrize("start", [None, 0.0])
def test_one_long_step_of_an_overdamped_system(route, start):
    t, y = torch.tensor([1.0, 801.0]), torch.tensor([0.3, -0.2])
    kernel = lfm.LatentForceKernel(lfm.Oscillator(30.0, 2.0), matern(), start=start, **route)
    model = lfm.LatentForceGP(t, y, kernel, noise=0.1)
    independent = textbook_likelihood(kernel(t, diag=True).diag(), y, 0.1)
    assert_close(lfm.log_marginal_likelihood(model), independent)
    assert_gradient_equals_differences(model)


@pytest.mark.parametrize("start", [None, 0.0])
@pytest.mark.parametrize(
    "make",
    [
        lambda: (lfm.Oscillator(2.0, 1.0), matern()),
        lambda: (lfm.Oscillator(2.0, 1.0), ScaleKernel(RBFKernel())),
        lambda: (lfm.FirstOrder(2.0), matern(0.5, lengthscale=0.5)),
        lambda: (lfm.Oscillator(2.0, 1.0), matern(1.5, lengthscale=3**0.5)),
    ],
    ids=["critical", "critical RBF", "the force's pole", "four equal poles"],
)
def test_gradient_at_coinciding_poles(route, make, start):
    kernel = lfm.LatentForceKernel(*make(), start=start, **route)
    assert_gradient_equals_differences(lfm.LatentForceGP(*series(12), kernel))


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_slope_of_the_mean_at_a_training_time_is_the_velocity(route, nu):
    t, y = series(12)
    model = lfm.LatentForceGP(t, y, spring(nu, **route), noise=0.01)
    velocity = lfm.predict(model, t[:4]).state.mean[:, 1]
    for mean in (lambda x: lfm.predict(model, x).output.mean, lambda x: model.eval()(x).mean):
        x = t[:4].clone().requires_grad_()
        assert_close(torch.autograd.grad(mean(x).sum(), x)[0], velocity)


@pytest.mark.parametrize("start", [None, 0.0])
@pytest.mark.parametrize("base", [lambda: lfm.MaternKernel(1.5), RBFKernel], ids=["M", "RBF"])
@pytest.mark.parametrize(("second", "unit"), [(1, 1e28), (1, 1e-28), (3.15576e7, 1), (1e-6, 1e-6)])
def test_other_units_give_the_same_answer(route, second, unit, base, start):
    t, y = series(20)

    def solve(second, unit):
        force = ScaleKernel(base())
        force.base_kernel.lengthscale, force.outputscale = 1.3 * second, 2 * unit**2 / second**4
        system = lfm.Oscillator(0.4 / second, 2.0 / second**2)
        kernel = lfm.LatentForceKernel(system, force, start=start, **route)
        model = lfm.LatentForceGP(t * second, y * unit, kernel, noise=0.01 * unit**2)
        likelihood = lfm.log_marginal_likelihood(model) + len(t) * np.log(unit)
        found, scale = lfm.predict(model, (t[:5] + 0.1) * second).force, unit / second**2
        return (
            likelihood,
            gradients(likelihood, system),
            found.mean / scale,
            found.variance / scale**2,
        )

    for actual, expected in zip(solve(second, unit), solve(1, 1), strict=True):
        assert_close(actual, expected)


def test_sensors_appended_one_after_another_and_shuffled(route):
    t, y = series(15, outputs=(2,))
    order = t.argsort()
    tidy = lfm.LatentForceGP(t[order], y[order], two_outputs(**route))
    x = torch.stack([t.repeat(2), torch.arange(2.0).repeat_interleave(15)], -1)
    appended = lfm.LatentForceGP(x, y.T.flatten(), two_outputs(**route))
    assert_same_model(appended, tidy, t + 0.1)
    assert_close(lfm.predict(appended, x).output.mean, lfm.predict(tidy, t).output.mean.T.flatten())


def test_steps_of_zero_and_nearly_zero_with_conflicting_values(route):
    t = torch.tensor([0.0, 1.0, 1.0, 1.0 + 1e-12, 2.0, 2.0, 2.0 + 1e-12, 2.0 + 2e-12, 3.0])
    y = torch.tensor([0.0, 1.0, -1.0, 0.5, 2.0, -2.0, 1.0, 0.0, 0.3])
    model = lfm.LatentForceGP(t, y, spring(0.5, **route), noise=1e-3)
    K = torch.tensor(celerite_spring().get_value((t[:, None] - t).numpy()))
    assert_close(lfm.log_marginal_likelihood(model), textbook_likelihood(K, y, 1e-3))
    assert_same_model(model, lfm.LatentForceGP(t, y, spring(0.5, **DENSE), noise=1e-3), t)


@pytest.mark.parametrize("base", [lambda: lfm.MaternKernel(1.5), RBFKernel], ids=["M", "RBF"])
def test_close_float32_times_far_from_zero(route, base):
    torch.set_default_dtype(torch.float32)
    kernel = lfm.LatentForceKernel(lfm.Oscillator(0.4, 2.0), base(), **route)
    t = torch.linspace(500, 501, 513)
    K = kernel(t).to_dense()
    assert K.dtype == torch.float32
    assert_close(K, kernel(t - 500).to_dense(), 1e-7)
    eigenvalues = torch.linalg.eigvalsh(K.double())
    assert eigenvalues[0] > -1e-7 * eigenvalues[-1]


@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize("base", [lambda: lfm.MaternKernel(1.5), RBFKernel], ids=["M", "RBF"])
def test_unix_times_as_shifted_to_zero(route, base, started):
    t, y = series(30)
    t = (t + 1.7e9) - 1.7e9

    def at(origin):
        start = origin if started else None
        kernel = lfm.LatentForceKernel(lfm.Oscillator(0.4, 2.0), base(), start=start, **route)
        model = lfm.LatentForceGP(t + origin, y, kernel)
        return lfm.log_marginal_likelihood(model), lfm.predict(model, t + origin + 0.25)

    (late, late_posterior), (early, early_posterior) = at(1.7e9), at(0.0)
    assert_close(late, early, 1e-10)
    assert_same_posterior(late_posterior, early_posterior, 1e-10)


def test_samples_on_a_fine_grid_with_a_periodic_force(route):
    force = ScaleKernel(PeriodicKernel().initialize(period_length=3.0, lengthscale=4.0))
    kernel = lfm.LatentForceKernel(lfm.FirstOrder(0.5), force, **route)
    t, y = series(4)
    grid = torch.linspace(4, 4.5, 150)
    samples = lfm.predict(lfm.LatentForceGP(t, y, kernel, noise=0.1), grid).sample(1500).force
    cross = kernel.force_covariance(t, grid)
    explained = cross.T @ torch.linalg.solve(kernel(t).to_dense() + 0.1 * torch.eye(4), cross)
    assert_close(samples.T.cov(), force(grid).to_dense() - explained, 0.12)
    assert samples.diff(n=2).abs().max() < 1e-3  # as smooth as the force, with no jitter


@pytest.mark.parametrize("n", [1, 2, 3, 101, 257])
def test_a_large_initial_mean_at_any_length(route, n):
    t = torch.rand(n).mul(0.1).cumsum(0)
    y = 100 * torch.exp(-0.5 * t) + 0.1 * torch.randn(n)
    system = lfm.FirstOrder(0.5)
    kernel = lfm.LatentForceKernel(system, matern(0.5), start=0.0, initial_covariance=1.0, **route)
    mean = lfm.ResponseMean(system, initial_state=[100.0], start=0.0)
    model = lfm.LatentForceGP(t, y, kernel, mean=mean, noise=0.01)
    K, left = kernel(t).to_dense(), y - 100 * torch.exp(-0.5 * t)
    assert_close(lfm.log_marginal_likelihood(model), textbook_likelihood(K, left, 0.01))
    expected = y - 0.01 * torch.linalg.solve(K + 0.01 * torch.eye(n), left)
    assert_close(lfm.predict(model, t).state.mean[:, 0], expected, 1e-10)


def test_missing_values_as_if_dropped(route):
    t, y = series(20, outputs=(2,))
    y[t.argmin()], y[t.argmax()], y[::3, 1], y[7, 0] = np.nan, np.nan, np.nan, np.nan
    rows, index = (~y.isnan()).nonzero().T
    x = torch.stack([t[rows], index.double()], -1)
    dropped = lfm.LatentForceGP(x, y[rows, index], two_outputs(**DENSE))
    assert_same_model(lfm.LatentForceGP(t, y, two_outputs(**route)), dropped, t)


def test_no_values_at_all_give_the_prior(route):
    t = torch.arange(3.0)
    model = lfm.LatentForceGP(t, torch.full((3,), np.nan), spring(**route))
    likelihood = lfm.log_marginal_likelihood(model)
    assert likelihood == 0
    assert (gradients(likelihood, model) == 0).all()
    assert_close(lfm.predict(model, t).output.variance, model.covar_module(t, diag=True))


@pytest.mark.parametrize("initial", [None, 0.0])
def test_no_initial_covariance_and_no_process_noise(route, initial):
    t, y = series(12)
    t[0] = 0.0
    force, system = ConstantKernel(), lfm.FirstOrder(0.5)
    kernel = lfm.LatentForceKernel(system, force, start=0.0, initial_covariance=initial, **route)
    model = lfm.LatentForceGP(t, y, kernel, noise=0.1)
    step = (1 - torch.exp(-system.decay * t)) / system.decay
    expected = textbook_likelihood(force.constant * step.outer(step), y, 0.1)
    actual = lfm.log_marginal_likelihood(model)
    assert_close(actual, expected)
    assert_close(gradients(actual, model), gradients(expected, model))
    assert lfm.predict(model, [0.0]).output.variance == 0


def test_variance_at_40_000_times_takes_linear_memory(route):
    model = lfm.LatentForceGP(*series(10), spring(0.5, **route))
    new = torch.linspace(0, 10, 40_000)
    with LargestTensor() as largest, torch.no_grad():
        variance = lfm.predict(model, new).output.variance
        assert_close(model.eval()(new).variance, variance)
    assert largest.size < 500 * len(new)
    assert_close(variance[::9000], lfm.predict(model, new[::9000]).output.variance)


def test_just_past_gpytorchs_cholesky_limit(route):
    t, y = series(401, outputs=(2,), span=100.0)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_task_noise=False)
    likelihood.noise = 0.01
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 2)
    model = StockGP(t, y, two_outputs(**route), likelihood, mean)
    with torch.no_grad():
        K = two_outputs(**DENSE)(t).to_dense()
        assert_close(lfm.log_marginal_likelihood(model), textbook_likelihood(K, y.flatten(), 0.01))
    expected = K[:6] @ torch.linalg.solve(K + 0.01 * torch.eye(802), y.flatten())
    assert_close(lfm.predict(model, t[:3]).output.mean.flatten(), expected)


@pytest.mark.parametrize("far", [1e6, 1e12])
@pytest.mark.parametrize("base", [lambda: lfm.MaternKernel(1.5), RBFKernel], ids=["M", "RBF"])
def test_a_far_off_time_changes_no_other_prediction(route, base, far):
    kernel = lfm.LatentForceKernel(lfm.Oscillator(0.4, 2.0), base(), **route)
    model, new = lfm.LatentForceGP(*series(20), kernel), torch.linspace(0, 10, 7)
    near = lfm.predict(model, new)
    for others in ([far], [-far]):
        both = lfm.predict(model, torch.cat([new, torch.tensor(others)]))
        for name in ("output", "force", "state"):
            for got, wanted in zip(getattr(both, name), getattr(near, name), strict=True):
                assert_close(got[:-1], wanted, 1e-10)
        assert_close(both.output.variance[-1:], kernel(new[:1], diag=True))


def test_data_fed_in_chunks(route):
    t, y = series(30)
    model = lfm.LatentForceGP(t[:1], y[:1], spring(**route), noise=0.01)
    for chunk in (slice(1, 2), slice(2, 20), slice(20, 30)):
        model = model.get_fantasy_model(t[chunk], y[chunk])
    whole = lfm.LatentForceGP(t, y, spring(**route), noise=0.01)
    assert_close(stock_likelihood(model), stock_likelihood(whole))
    assert_close(model.eval()(t + 1).variance, whole.eval()(t + 1).variance)
    assert_same_posterior(lfm.predict(model, t + 1), lfm.predict(whole, t + 1))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
class TestNotFinite:
    def test_times(self, route, bad):
        t, y = series(5)
        model = lfm.LatentForceGP(t, y, spring(**route))
        with pytest.raises(ValueError, match="`x` has NaN or infinite"):
            lfm.predict(model, [1.0, bad])
        t[2] = bad
        with pytest.raises(ValueError, match="times must be finite"):
            lfm.log_marginal_likelihood(StockGP(t, y, spring(**route)))

    @pytest.mark.parametrize("name", ["damping", "lengthscale", "outputscale", "noise"])
    def test_parameters(self, route, bad, name):
        model = lfm.LatentForceGP(*series(5), spring(**route))
        (parameter,) = (p for key, p in model.named_parameters() if key.endswith(name))
        parameter.data.fill_(bad)
        for use in (lfm.log_marginal_likelihood, stock_likelihood, lambda m: lfm.predict(m, [1])):
            with pytest.raises(ValueError, match=name):
                use(model)
