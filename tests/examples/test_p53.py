import numpy as np
import p53
import pytest
import torch

ROWS = "".join(
    f"1,{hour},{gene},{hour + i},0.1\n" for hour in (2, 0) for i, gene in enumerate(p53.GENES)
)


def read(tmp_path, rows):
    path = tmp_path / "genes.csv"
    path.write_text(f"replicate,time_h,gene,y,yvar\n{rows}")
    return p53.read(path)


def test_matches_an_independent_model(data_file, tmp_path):
    torch.set_default_dtype(torch.float32)
    files = [str(data_file("p53_puma.csv")), "--activity", str(data_file("p53_activity.csv"))]
    figures = p53.main([*files, "--out", str(tmp_path)])
    decays, correlations = [0.22, 0.42, 0.32, 0.8, 0.30], [0.95, 0.91, 0.83]
    assert list(figures.values()) == pytest.approx(decays + correlations, abs=0.005)
    assert (tmp_path / "p53.png").exists()


def test_rows_may_come_in_any_order_or_not_at_all(tmp_path):
    _, hours, y, _ = read(tmp_path, ROWS.replace("1,0,BIK,1,0.1\n", ""))
    assert hours.tolist() == [0, 2]
    np.testing.assert_equal(y, [[[0, np.nan, 2, 3, 4], [2, 3, 4, 5, 6]]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.replace("BIK", "BAX"), "has the genes .'BAX'"),
        (ROWS + ROWS, "two rows"),
        (ROWS.replace("1,2,", "1,-2,"), "time_h of 0 or more"),
        (ROWS.replace("0.1", "", 1), "positive variance"),
    ],
    ids=["gene", "twice", "time", "variance"],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, rows, message):
    with pytest.raises(SystemExit, match=message):
        read(tmp_path, rows)
