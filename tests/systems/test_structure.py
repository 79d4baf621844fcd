import pytest
import torch
from torch.testing import assert_close

import gpytorch_lfm as lfm


def definite(*batch):
    root = torch.randn(*batch, 3, 6)
    return root @ root.mT


@pytest.mark.parametrize("unit", [1e-28, 1.0, 1e28])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_each_sensor_has_its_frequency_response(unit, batch):
    mass, damping, stiffness = unit * definite(), unit * definite(), unit * definite(*batch)
    drift, actuator, s = torch.tensor([[1.0, -1, 0]]), torch.randn(3, 1), 0.6
    sensors = {"displacement": drift, "velocity": 2, "acceleration": [0, -1]}
    system = lfm.Structure(mass, damping, stiffness, forces=[2, 0], controls=actuator, **sensors)
    A, B, C, M, D, N = system.matrices()
    x = (s**2 * mass + s * damping + stiffness).inverse()
    expected = torch.cat([drift @ x, s * x[..., 2:, :], s**2 * x[..., [0, 2], :]], dim=-2) * unit
    response = C @ (s * torch.eye(6) - A).inverse()
    assert_close((response @ B + D) * unit, expected[..., [2, 0]])
    assert_close((response @ M + N) * unit, expected @ actuator)


def test_one_mass_is_an_oscillator():
    ours, spring = lfm.Structure(2.0, 0.2, 6.0).matrices(), lfm.Oscillator(0.1, 3.0, 0.5).matrices()
    assert_close(ours[:3], spring[:3])


def test_learning_keeps_matrices_symmetric_and_definite():
    free_free = torch.tensor([[0.3, -0.3, 0], [-0.3, 1.0, -0.7], [0, -0.7, 0.7]])
    system = lfm.Structure([1, 2, 3], definite(), free_free)
    assert_close(system.stiffness, free_free)
    learned = {name: raw for name, raw in system.named_parameters() if raw.requires_grad}
    assert set(learned) == {"raw_damping", "raw_stiffness"}
    for raw in learned.values():
        raw.data += 3 * torch.randn(3, 3)
    assert torch.equal(system.stiffness, system.stiffness.T)
    assert torch.equal(system.damping, system.damping.T)
    assert torch.linalg.eigvalsh(system.damping).min() > 0
    for value in -definite(), definite() + torch.ones(3, 3).triu(1):
        with pytest.raises(ValueError, match="`damping` must be symmetric, and definite"):
            system.damping = value


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": [1, 0]}, "`mass` is singular"),
        ({"mass": -1}, "`mass` is indefinite"),
        ({"damping": [[1, 1], [0, 1]]}, "`damping` is not symmetric"),
        ({"damping": [1]}, "`damping` has shape"),
        ({"forces": 2}, "`forces` is"),
        ({"velocity": [0.5, 0.5]}, "`velocity` is"),
        ({"acceleration": torch.ones(2, 3)}, "`acceleration` has shape"),
        ({"forces": []}, "needs a state, a force and an output"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        lfm.Structure(**{"mass": 1, "damping": 0.1, "stiffness": torch.eye(2)} | change)
