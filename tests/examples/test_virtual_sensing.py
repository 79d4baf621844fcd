import torch
import virtual_sensing


def test_recovers_the_loads_and_every_floor(tmp_path):
    torch.set_default_dtype(torch.float32)
    figures = virtual_sensing.main(["--out", str(tmp_path)])
    assert len(figures) == 7
    for name, (error, covered) in figures.items():
        assert error < (0.05 if name.startswith("load") else 0.01), name
        assert covered > 0.92, name
    assert (tmp_path / "virtual_sensing.png").exists()
