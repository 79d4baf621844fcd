import pytest
import torch

from examples import heat


def test_matches_an_independent_reproduction_of_the_paper(tmp_path):
    torch.set_default_dtype(torch.float32)
    table = heat.main(["--out", str(tmp_path)])
    assert table["No control"] == pytest.approx([40.70, 8.011, 3915], rel=0.02)
    assert table["Basic LQR"] == pytest.approx([5.19, 0.631, 46.3], rel=0.02)
    assert table["LFM LQR"] == pytest.approx([1.04, 0.113, 26.1], rel=0.02)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".gif", ".png", ".png"]
