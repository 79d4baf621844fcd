"""GPyTorch's kernel contract, and the kernel in other people's models."""

import copy
import pickle
import unittest

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import gpytorch_lfm as lfm
from tests.gp.support import (
    BACKENDS,
    StockGP,
    assert_close,
    matern,
    series,
    spring,
    stock_likelihood,
    two_outputs,
)


class _Contract(BaseKernelTestCase):
    """GPyTorch's own tests, on float32 data of one column."""

    def setUp(self):
        torch.set_default_dtype(torch.float32)

    def create_data_no_batch(self):
        return torch.randn(50, 10)

    def create_data_single_batch(self):
        return torch.randn(2, 3, 1)

    def create_data_double_batch(self):
        return torch.randn(3, 2, 50, 1)

    def test_active_dims_list(self):
        x = self.create_data_no_batch()
        chosen = self.create_kernel_no_ard(active_dims=[4])(x).to_dense()
        self.assertAllClose(chosen, self.create_kernel_no_ard()(x[:, 4]).to_dense())

    def test_active_dims_range(self):
        x = self.create_data_no_batch()
        chosen = ScaleKernel(self.create_kernel_no_ard(active_dims=range(3, 4)))(x).to_dense()
        self.assertAllClose(chosen, ScaleKernel(self.create_kernel_no_ard())(x[:, 3]).to_dense())

    def create_kernel_no_ard(self, batch_shape=(), **options):
        shape = torch.Size(batch_shape)
        damping = torch.linspace(0.3, 3, shape.numel()).view(shape)
        force = ScaleKernel(self.force(batch_shape=shape))
        force.outputscale = damping
        system = lfm.Oscillator(damping, 1.0, batch_shape=shape)
        return lfm.LatentForceKernel(system, force, backend=self.backend, **options)


class TestGreensContract(_Contract, unittest.TestCase):
    backend, force = "greens", RBFKernel


class TestStateSpaceContract(_Contract, unittest.TestCase):
    backend, force = "state_space", MaternKernel


class TestStateSpaceKernelContract(_Contract, unittest.TestCase):
    def create_kernel_no_ard(self, batch_shape=(), **options):
        return lfm.StateSpaceKernel(MaternKernel(batch_shape=torch.Size(batch_shape)), **options)


@pytest.mark.parametrize("backend", BACKENDS)
class TestLayouts:
    def test_index_pairs_pick_from_the_interleaved_matrix(self, backend):
        kernel, t = two_outputs(backend, start=0.0), 5 * torch.rand(6)
        index = torch.tensor([1, 0, 0, 1, 1, 0])
        rows, x = 2 * torch.arange(6) + index, torch.stack([t, index.double()], -1)
        full = kernel(t).to_dense()
        assert_close(kernel(x).to_dense(), full[rows][:, rows])
        assert_close(kernel(t, diag=True), full.diagonal())
        assert_close(kernel(x, diag=True), full.diagonal()[rows])
        assert_close(kernel(t, t.flip(0), diag=True), kernel(t, t.flip(0)).to_dense().diagonal())
        assert_close(kernel.force_covariance(x, t[:3]), kernel.force_covariance(t, t[:3])[rows])

    def test_a_batch_of_only_the_forces_is_indexed(self, backend):
        force = RBFKernel(batch_shape=torch.Size([3])) + MaternKernel()
        force.kernels[0].lengthscale = torch.tensor([0.5, 1.0, 2.0])
        kernel = lfm.LatentForceKernel(lfm.FirstOrder(1.0), force, backend=backend)
        t = torch.rand(4)
        assert kernel.batch_shape == (3,)
        assert_close(kernel[2](t).to_dense(), kernel(t).to_dense()[2])
        assert_close(ScaleKernel(kernel)(t)[1].to_dense(), ScaleKernel(kernel)(t).to_dense()[1])
        assert_close(
            kernel.expand_batch(2, 3)(t).to_dense(), kernel(t).to_dense().expand(2, 3, 4, 4)
        )

    def test_a_batch_of_initial_covariances_is_indexed(self, backend):
        covariances, t = torch.diag_embed(torch.rand(3, 2)), torch.rand(4)
        kernel = spring(backend=backend, start=0.0, initial_covariance=covariances)
        one = spring(backend=backend, start=0.0, initial_covariance=covariances[1])(t).to_dense()
        assert kernel.batch_shape == (3,)
        assert_close(kernel(t).to_dense()[1], one)
        assert_close(kernel[1](t).to_dense(), one)
        assert_close(kernel.expand_batch(2, 3)[0, 1](t).to_dense(), one)
        with pytest.raises(ValueError, match=r"\(2,\) and \(3,\) do not broadcast"):
            kernel(torch.rand(2, 4, 1))

    def test_the_diagonal_of_as_many_systems_as_times(self, backend):
        system, t = lfm.FirstOrder([1.0, 2.0, 3.0], batch_shape=(3,)), torch.rand(3)
        kernel = lfm.LatentForceKernel(system, matern(), start=0.0, backend=backend)
        assert_close(kernel(t, diag=True), kernel(t).to_dense().diagonal(dim1=-2, dim2=-1))
        with pytest.raises(ValueError, match="`diag` pairs the points"):
            kernel(t, t[:2], diag=True)

    def test_the_diagonal_has_a_gradient_in_each_of_two_equal_inputs(self, backend):
        kernel, t = spring(backend=backend, start=-1.0), torch.rand(2)
        inputs = t.clone().requires_grad_(), t.clone().requires_grad_()
        assert torch.autograd.gradcheck(lambda *x: kernel(*x, diag=True), inputs)

    @pytest.mark.parametrize("force", [RBFKernel, MaternKernel])
    @pytest.mark.parametrize("diag", [False, True])
    def test_an_overflow_is_refused(self, backend, force, diag):
        kernel = lfm.LatentForceKernel(lfm.FirstOrder(-50.0), force(), start=0.0, backend=backend)
        with pytest.raises(ValueError, match="overflows: the system is unstable"):
            kernel(torch.tensor([1.0, 9.0]), diag=diag).to_dense()

    def test_copies_and_saved_states_give_the_same_matrix(self, backend):
        prior = gpytorch.priors.LogNormalPrior(0.0, 1.0)

        def make(damping, covariance):
            system = lfm.Oscillator(damping, 2.0, damping_prior=prior)
            return lfm.LatentForceKernel(
                system, matern(), start=0.0, initial_covariance=covariance, backend=backend
            )

        kernel, other, t = make(0.4, [1.0, 2.0]), make(3.0, 5.0), torch.rand(5)
        expected = kernel(t).to_dense()
        other.load_state_dict(kernel.state_dict())
        for twin in (other, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
            assert_close(twin(t).to_dense(), expected, 1e-14)

    @pytest.mark.parametrize(
        ("x", "options", "message"),
        [
            (torch.zeros(4, 3), {}, "3 columns"),
            (torch.tensor([[0.0, 0.5]]), {}, "output index"),
            (torch.tensor([[0.0, 1.0]]), {}, "from 0 to 0"),
            (torch.tensor([0.0, torch.nan]), {}, "times must be finite"),
            (torch.tensor([0.0, torch.inf]), {}, "times must be finite"),
            (torch.tensor([2.0, 0.5]), {"start": 1.0}, "0.5, before `start`"),
        ],
    )
    def test_bad_points(self, backend, x, options, message):
        with pytest.raises(ValueError, match=message):
            spring(backend=backend, **options)(x).to_dense()

    def test_an_error_leaves_active_dims(self, backend):
        kernel = spring(backend=backend, active_dims=[1])
        with pytest.raises(ValueError, match="finite"):
            kernel(torch.full((3, 2), torch.nan)).to_dense()
        assert kernel.active_dims.tolist() == [1]

    def test_an_unstable_system_needs_a_start(self, backend):
        kernel = lfm.LatentForceKernel(lfm.Oscillator(-0.1, 1.0), matern(), backend=backend)
        with pytest.raises(ValueError, match="`start`"):
            kernel(torch.rand(3)).to_dense()


def test_state_space_matrices_put_the_physics_first():
    A, B, C, M = spring(0.5).state_space()
    assert_close(A[:2, :2], [[0.0, 1.0], [-2.0, -0.4]])
    assert_close(C, [[1.0, 0.0, 0.0]])
    assert_close(M, [[0.0], [1.0], [0.0]])
    # The force's variance, from unit white noise through its own state.
    assert_close(A[1, 2] ** 2 * B[2].square().sum() / (-2 * A[2, 2]), 2.0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"system": "spring"}, TypeError, "`system`"),
        ({"force": 1.0}, TypeError, "`force`"),
        ({"force": [RBFKernel(), RBFKernel()]}, ValueError, "one kernel for each force"),
        ({"backend": "fast"}, ValueError, "`backend`"),
        ({"engine": "gpu"}, ValueError, "`engine`"),
        ({"pade_order": (3, 8)}, ValueError, "`pade_order`"),
        ({"start": float("nan")}, ValueError, "`start`"),
        ({"initial_covariance": 1.0}, ValueError, "`start`"),
        ({"start": 0, "initial_covariance": torch.eye(3)}, ValueError, "`initial_covariance`"),
        ({"start": 0, "initial_covariance": -1}, ValueError, "indefinite"),
        ({"window": 1.0}, ValueError, "state_space"),
        ({"window": -1.0, "backend": "state_space"}, ValueError, "`window`"),
        ({"lengthscale": 1.0}, TypeError, "`lengthscale`"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        lfm.LatentForceKernel(**{"system": lfm.Oscillator(1, 1), "force": RBFKernel(), **options})


def test_a_force_without_a_state_space_form_names_the_other_backend():
    kernel = lfm.LatentForceKernel(lfm.FirstOrder(1.0), RQKernel(), backend="state_space")
    with pytest.raises(ValueError, match="greens"):
        kernel(torch.rand(3)).to_dense()


def test_a_dense_matrix_too_large_for_memory_names_the_other_backend():
    with pytest.raises(ValueError, match='backend="state_space"'):
        spring(backend="greens")(torch.rand(10**6)).to_dense()


def _descend(model, loss, steps=25):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(loss())
        losses[-1].sum().backward()
        optimizer.step()
    return losses[0].detach(), losses[-1].detach()


def _rbf_kernel(system, **options):
    return lfm.LatentForceKernel(system, ScaleKernel(RBFKernel(**options), **options))


def test_trains_in_a_batched_exact_gp():
    batch = {"batch_shape": torch.Size([2])}
    t = 10 * torch.rand(2, 40, 1)
    y = torch.sin(t[..., 0] * torch.tensor([[0.5], [2.0]])) + 0.05 * torch.randn(2, 40)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(**batch)
    model = StockGP(t, y, _rbf_kernel(lfm.FirstOrder(1.0, **batch), **batch), likelihood)
    first, last = _descend(model, lambda: -stock_likelihood(model))
    assert (last < first - 10).all()
    slow, fast = model.covar_module.force.base_kernel.lengthscale.flatten()
    assert slow > fast


def test_trains_in_a_multitask_gp():
    t = 10 * torch.rand(30)
    y = torch.stack([t.sin(), -2 * t.sin()], -1) + 0.05 * torch.randn(30, 2)
    system = lfm.FirstOrder([2.0, 2.0], [[1.0], [0.1]])
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 2)
    model = StockGP(t, y, _rbf_kernel(system), likelihood, mean)
    first, last = _descend(model, lambda: -stock_likelihood(model))
    assert last < first - 10
    assert model.eval()(t[:4] + 0.1).mean.shape == (4, 2)


@pytest.mark.filterwarnings("error::gpytorch_lfm.SlowPathWarning")
@pytest.mark.parametrize("backend", BACKENDS)
def test_trains_in_a_variational_classifier(backend):
    class Classifier(gpytorch.models.ApproximateGP):
        def __init__(self, points):
            q = gpytorch.variational.CholeskyVariationalDistribution(len(points))
            super().__init__(gpytorch.variational.VariationalStrategy(self, points, q))
            self.kernel = spring(backend=backend)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    t = 12 * torch.rand(80, 1)
    y = (t[:, 0].sin() > 0).double()
    model, likelihood = (
        Classifier(torch.linspace(0, 12, 12)),
        gpytorch.likelihoods.BernoulliLikelihood(),
    )
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    _descend(model, lambda: -bound(model(t), y), steps=15)
    assert (likelihood(model.eval()(t)).probs.round() == y).double().mean() > 0.9
    assert model.variational_strategy.inducing_points.grad.abs().max() > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", BACKENDS)
def test_trains_and_proposes_in_botorch(backend):
    import botorch

    t, _ = series(15, span=1.0)
    y = 7 + 3 * (-20 * (t - 0.6) ** 2).exp()
    kernel = lfm.LatentForceKernel(lfm.FirstOrder(5.0), matern(2.5, 0.3, 30.0), backend=backend)
    model = botorch.models.SingleTaskGP(t[:, None], y[:, None], covar_module=kernel)
    before = stock_likelihood(model)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    botorch.fit_gpytorch_mll(objective, optimizer_kwargs={"options": {"maxiter": 15}})
    assert stock_likelihood(model) > before

    bounds, mean = torch.tensor([[0.0], [1.0]]), botorch.acquisition.PosteriorMean(model.eval())
    best, _ = botorch.optim.optimize_acqf(mean, bounds, q=1, num_restarts=2, raw_samples=8)
    assert abs(best.item() - 0.6) < 0.03
    ours, theirs = lfm.predict(model, best + 0.3).output, model.posterior(best + 0.3)
    assert_close(ours.mean, theirs.mean[0])
    assert_close(ours.variance, theirs.variance[0])
