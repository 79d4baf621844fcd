import math

import pytest
from gpytorch import kernels as gk
from torch.testing import assert_close

import gpytorch_lfm as lfm
from gpytorch_lfm.forces.sde import NoStateSpaceForm, to_sde
from tests.forces.dense import TIMES, implied


def test_a_subclass_shares_a_form_only_while_it_shares_forward():
    class Renamed(gk.RBFKernel):
        pass

    class Doubled(gk.RBFKernel):
        def forward(self, x1, x2, **params):
            return 2 * super().forward(x1, x2, **params)

    assert_close(implied(Renamed()), implied(gk.RBFKernel()))
    with pytest.raises(NoStateSpaceForm, match="overrides `forward` of RBFKernel"):
        to_sde(gk.ScaleKernel(Doubled()), None)


def test_a_registered_form_is_completed_and_composes():
    class Companion(gk.Kernel):
        pass

    @lfm.register_force(Companion)
    def _(kernel):
        return lfm.SDE([[0, 1], [-3, -(12**0.5)]], [[0], [(12 * 3**0.5) ** 0.5]], [[1, 0]])

    other = gk.MaternKernel(0.5)
    expected = gk.MaternKernel(1.5).initialize(lengthscale=1.0) * other
    assert_close(implied(Companion() * other), expected(TIMES).to_dense())


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (None, TypeError, "Return an SDE"),
        (lfm.SDE([[-1]], [[1]], [[1, 0]]), ValueError, "C 1 × d"),
        (lfm.SDE([[0]], [[1]], [[1]]), ValueError, "Give its `covariance`"),
    ],
)
def test_a_faulty_form_is_explained(result, error, message):
    class Mine(gk.Kernel):
        pass

    lfm.register_force(Mine)(lambda kernel: result)
    with pytest.raises(error, match=message):
        to_sde(Mine(), None)


@pytest.mark.parametrize("order", [8, (3, 8), (8, 8), (-2, 4), (2, 40), (2.0, 4.5), (2, 4, 6)])
def test_bad_pade_order(order):
    with pytest.raises((TypeError, ValueError), match="`pade_order`"):
        to_sde(gk.RBFKernel(), None, order)


@pytest.mark.parametrize("base", [gk.MaternKernel, gk.PeriodicKernel])
@pytest.mark.parametrize("raw", [math.nan, math.inf])
def test_a_non_finite_parameter_is_named(base, raw):
    kernel = gk.ScaleKernel(base()) * gk.MaternKernel()
    kernel.kernels[0].base_kernel.raw_lengthscale.data.fill_(raw)
    with pytest.raises(ValueError, match=r"lengthscale` of \w+ is NaN or infinite"):
        to_sde(kernel, None)


@pytest.mark.parametrize("options", [{"active_dims": [1]}, {"ard_num_dims": 2}])
def test_a_force_is_a_function_of_time_alone(options):
    with pytest.raises(ValueError, match="reads more than time"):
        to_sde(gk.RBFKernel(**options), None)
