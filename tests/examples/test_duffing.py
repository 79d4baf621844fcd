import re

import pytest
import torch

from examples import duffing


@pytest.mark.filterwarnings("error::gpytorch_lfm.ConvergenceWarning")
def test_the_cubic_term_explains_the_linear_models_error(data_file, tmp_path, capsys):
    torch.set_default_dtype(torch.float32)
    errors = duffing.main([str(data_file("SNLS80mV.csv")), "--out", str(tmp_path)])
    assert errors["linear"] == pytest.approx(0.106, abs=0.002)
    assert errors["nonlinear"] <= 0.04
    assert re.fullmatch(r"relative force error [\d.]+", capsys.readouterr().out.splitlines()[-1])
    assert (tmp_path / "duffing.png").is_file()


@pytest.mark.parametrize("rows", ["100", "500:100", "a:b", "0:5"])
def test_rows_that_are_no_range_are_refused(rows, capsys):
    with pytest.raises(SystemExit):
        duffing.main(["unread.csv", "--rows", rows])
    assert "Write it like" in capsys.readouterr().err
