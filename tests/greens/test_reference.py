"""Twenty cases whose covariances and derivatives were computed to 160 digits."""

import json
from pathlib import Path

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from tests.greens.helpers import column, companion, error, prior, with_lengthscale

CASES = json.loads(Path(__file__).with_name("covariances.json").read_text())


class Disguised(ScaleKernel):
    """The same covariance, but not recognised, so that it goes by quadrature."""

    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params)


@pytest.mark.parametrize(("wrapper", "tolerance"), [(ScaleKernel, 1e-12), (Disguised, 1e-8)])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_values_and_gradients(case, wrapper, tolerance):
    names = [name for name in ("decay", "stiffness", "damping") if name in case["system"]]
    constants = torch.tensor([case["system"][name] for name in names], requires_grad=True)
    kind, lengthscale = case["force"]["type"], case["force"]["lengthscale"]
    if kind == "rbf":
        base = with_lengthscale(RBFKernel, lengthscale)
    else:
        base = with_lengthscale(MaternKernel, lengthscale, nu=int(kind[-2]) / 2)
    force = wrapper(base)
    force.outputscale = case["force"]["outputscale"]
    model, x = prior(companion(constants), force, case["start"]), column(case["times"])

    K = model.covariance(x, x)
    assert error(K, case["k_ff"]) < tolerance
    assert error(model.covariance(x, x, "output", "force"), case["k_fu"]) < tolerance
    assert error(model.variance(x), torch.tensor(case["k_ff"]).diagonal()) < tolerance
    K.sum().backward()
    gradients = dict(zip(names, constants.grad.tolist(), strict=True))
    gradients["lengthscale"] = base.raw_lengthscale.grad.item() / lengthscale
    assert gradients == pytest.approx(case["d_sum_k_ff"], rel=100 * tolerance, abs=0)
