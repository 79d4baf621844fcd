import pytest
import spring
import torch

# The cost of a controller that knows the state and the whole future of the force.
LIMIT = 3.178


def test_matches_an_independent_reproduction_of_the_paper(tmp_path):
    torch.set_default_dtype(torch.float32)
    figures = spring.main(["--out", str(tmp_path)])
    for name, expected, tolerance in [
        ("log marginal likelihood", 15806.856, 0.005),
        ("σ of the force", 0.8605, 0.005),
        ("ℓ of the force", 13.542, 0.02),
        ("RMS error of the position", 0.00083, 1e-5),
        ("RMS error of the force", 0.00126, 2e-5),
        ("Basic LQR: RMS position", 0.2363, 5e-4),
        ("LFM LQR: RMS position", 0.0979, 5e-4),
        ("Basic LQR: cost", 4.789, 0.01),
        ("LFM LQR: cost", LIMIT, 0.005 * LIMIT),
    ]:
        assert figures[name] == pytest.approx(expected, abs=tolerance), name
    assert len(list(tmp_path.glob("*.png"))) == 4
