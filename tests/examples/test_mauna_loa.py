import mauna_loa
import pytest
import torch
from statsmodels.datasets import co2


def test_the_flux_agrees_with_plain_differences_of_the_record(tmp_path):
    torch.set_default_dtype(torch.float32)
    figures = mauna_loa.main(["--out", str(tmp_path)])
    sixties, nineties, sink, uptake, source, release = figures.values()

    level = co2.load_pandas().data["co2"].interpolate()
    slope = (level.shift(-1) - level.shift(1)) * 365.25 / 14
    by_month = slope.groupby(slope.index.month).mean()
    assert (sink, source) == (by_month.idxmin(), by_month.idxmax())
    assert [uptake, release] == pytest.approx([by_month.min(), by_month.max()], rel=0.1)
    decades = [slope["1960":"1969"].mean(), slope["1990":"1999"].mean()]
    assert [sixties, nineties] == pytest.approx(decades, abs=0.15)
    assert (tmp_path / "mauna_loa.png").exists()
