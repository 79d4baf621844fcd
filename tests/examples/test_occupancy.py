import occupancy
import pytest
import torch


@pytest.mark.parametrize(
    ("name", "raw", "reference"),
    [("datatest.txt", 0.942, 0.974), ("datatraining.txt", 0.964, 0.985)],
)
def test_the_force_finds_people_as_well_as_an_independent_model(
    data_file, tmp_path, name, raw, reference
):
    torch.set_default_dtype(torch.float32)
    figures = occupancy.main([str(data_file(name)), "--out", str(tmp_path)])
    assert figures["AUC of the CO2"] == pytest.approx(raw, abs=5e-4)
    assert figures["AUC of the force"] >= reference
    assert (tmp_path / "occupancy.png").exists()


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [("500,0", "600,0", "have both"), ("500,0", "600,2", "0 or 1"), (",0", ",1", "no CO2 values")],
)
def test_a_file_that_cannot_be_scored_is_refused(tmp_path, first, second, message):
    path = tmp_path / "office.csv"
    path.write_text(f"date,CO2,Occupancy\n2015-02-02 14:19,{first}\n2015-02-02 14:20,{second}\n")
    with pytest.raises(SystemExit, match=message):
        occupancy.main([str(path)])
