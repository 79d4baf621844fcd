import pytest
import tclab
import torch


def test_forecasts_the_rig_and_holds_it_within_limits(data_file, tmp_path):
    torch.set_default_dtype(torch.float32)
    errors, runs, costs = tclab.main([str(data_file("tclab.txt")), "--out", str(tmp_path)])
    assert (errors["one step ahead"] < 0.2).all()
    assert (errors["forecast"] < 0.7 * errors["last value held"]).all()
    assert costs["predictive"] <= 1.001 * costs["clipped LQR"]
    for run in runs.values():
        assert 0 == run.control.min() < run.control.max() <= 100
        settled = run.measurement[-100:].nanmean(0)
        assert settled.tolist() == pytest.approx([45, 40], abs=0.2)
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_names_what_is_wrong_with_a_file(tmp_path):
    path = tmp_path / "rig.csv"
    header = ",".join([tclab.TIME, *tclab.HEATERS, *tclab.TEMPERATURES])
    for text, message in ("a,b\n1,2", "no column named"), (f"{header}\n0,0,0,20,20", "40 or more"):
        path.write_text(text)
        with pytest.raises(SystemExit, match=message):
            tclab.main([str(path)])
