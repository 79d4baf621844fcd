import pytest
import torch
from torch.testing import assert_close

import gpytorch_lfm as lfm


def learned(system):
    return {name[4:] for name, raw in system.named_parameters() if raw.requires_grad}


def test_transfer_functions_of_several_outputs():
    a, b, S, s = torch.tensor([0.1, 0, -0.3]), torch.tensor([1.0, 2, 3]), torch.randn(3, 2), 0.7
    for system, poles in (lfm.FirstOrder(a, S), s + a), (lfm.Oscillator(a, b, S), s**2 + a * s + b):
        A, B, C, M, D, N = system.matrices()
        response = C @ (s * torch.eye(len(A)) - A).inverse()
        assert_close(response @ B + D, S / poles[:, None])
        assert_close(response @ M + N, (1 / poles).diag())
        assert (system.num_outputs, system.num_forces, system.num_controls) == (3, 2, 3)


def test_the_state_is_position_then_velocity():
    assert_close(lfm.Oscillator(0.1, 2).matrices().A, torch.tensor([[0, 1], [-2, -0.1]]))


def test_what_is_learned():
    assert learned(lfm.Oscillator(0.1, 1)) == {"damping", "stiffness"}
    assert learned(lfm.FirstOrder(1, [[1, 2]])) == {"decay"}
    assert learned(lfm.FirstOrder([1, 2])) == {"decay", "sensitivity"}
    assert learned(lfm.Oscillator(0.1, 1, learn="damping")) == {"damping"}
    assert learned(lfm.Oscillator(0.1, 1, learn=())) == set()
    with pytest.raises(ValueError, match=r"`learn` names \['mass'\]"):
        lfm.Oscillator(0.1, 1, learn=["mass"])


@pytest.mark.parametrize(
    ("decay", "outputs"), [(1.0, 1), ([1, 2, 3], 1), ([1, 2], 2), ([[1, 2, 3]], 3)]
)
def test_batch_axes_come_first(decay, outputs):
    system = lfm.FirstOrder(decay, batch_shape=(3,))
    assert system.matrices().A.shape == (3, outputs, outputs)


@pytest.mark.parametrize(
    "arguments", [([1, 2], [1, 2, 3]), ([1, 2], 1, torch.ones(3, 1)), (torch.eye(2), 1), ([], 1)]
)
def test_wrong_shapes(arguments):
    with pytest.raises(ValueError, match="`damping`"):
        lfm.Oscillator(*arguments)
