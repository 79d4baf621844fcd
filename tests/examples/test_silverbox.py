import pytest
import torch

from examples import silverbox


def test_recovers_the_measured_force(data_file, tmp_path):
    torch.set_default_dtype(torch.float32)
    figures = silverbox.main([str(data_file("SNLS80mV.csv")), "--out", str(tmp_path)])
    assert figures["error"] <= 0.03
    assert figures["frequency"] == pytest.approx(71.9, abs=0.1)
    assert (tmp_path / "silverbox.png").is_file()


@pytest.mark.parametrize(("rows", "cause"), [(50, "50 rows"), (10_000, "V1 is empty or constant")])
def test_names_what_is_wrong_with_a_file(tmp_path, rows, cause):
    path = tmp_path / "record.csv"
    path.write_text("V1,V2,\n" + "0.1,0.2,\n" * rows)
    with pytest.raises(SystemExit, match=cause):
        silverbox.main([str(path)])
