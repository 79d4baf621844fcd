import numpy as np
import pytest
import torch

from examples import soil

DEPTHS = np.array([2, 4, 8, 16, 32])


def write_daily_wave(path, hours, diffusivity=5e-7):
    """A daily and a half-daily wave in a deep soil, in closed form, with the surface flux."""
    t, rng = np.arange(hours), np.random.default_rng(0)
    rates = 2 * np.pi / np.array([24, 12])
    k = np.sqrt(1j * rates / 3600 / diffusivity)
    waves = np.exp(1j * t[:, None] * rates) * [5, 2]
    temperatures = 20 + (waves @ np.exp(-k[:, None] * DEPTHS / 100)).real
    values = np.column_stack([(waves @ k).real, temperatures + rng.normal(0, 0.02, (hours, 5))])
    dates = np.datetime64("1998-08-01T00:00") + t * np.timedelta64(1, "h")
    header = "time_lst,ground_flux_Wm2," + ",".join(f"T_{depth}cm" for depth in DEPTHS)
    rows = (
        f"{d}," + ",".join(f"{v:.3f}" for v in row) for d, row in zip(dates, values, strict=True)
    )
    path.write_text("\n".join([header, *rows]))
    return path


def test_the_measured_record(data_file, tmp_path):
    torch.set_default_dtype(torch.float32)
    figures = soil.main([str(data_file("soil_1998_aug_sep.csv")), "--out", str(tmp_path)])
    assert 2.7e-7 < figures["diffusivity"] < 3.2e-7
    assert figures["error"] < 0.7 * figures["plain error"]
    assert figures["correlation"] > 0.55
    assert figures["best correlation"] > 0.9


def test_a_known_soil(tmp_path):
    figures = soil.main([str(write_daily_wave(tmp_path / "soil.csv", 96)), "--out", str(tmp_path)])
    assert figures["diffusivity"] == pytest.approx(5e-7, rel=0.03)
    assert figures["correlation"] > 0.99
    assert (tmp_path / "soil.png").exists()


def test_an_unfit_file_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="less than a day"):
        soil.read(write_daily_wave(tmp_path / "short.csv", 10))
    path = write_daily_wave(tmp_path / "coded.csv", 48)
    path.write_text(path.read_text() + "\n1998-08-03T00:00,1,-6999,20,20,20,20")
    with pytest.raises(SystemExit, match="T_2cm is -6999"):
        soil.read(path)
