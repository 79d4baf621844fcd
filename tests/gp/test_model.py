"""`LatentForceGP`: the ordinary forms of data, noise, and mistakes."""

import datetime

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lfm as lfm
from tests.gp.support import (
    BACKENDS,
    assert_close,
    assert_same_posterior,
    series,
    spring,
    stock_likelihood,
    two_outputs,
)

T = np.array([0, 1, 2, 4, 7, 8, 9, 13])
Y = np.array([0.5, 1.0, np.nan, -0.25, -1.5, 0.75, 2.0, 0.125])
DATES = pd.Timestamp("2024-03-30 20:00") + pd.to_timedelta(T, unit="h")
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Helsinki")  # crosses a change of clocks


def _read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": (T.tolist(), Y.tolist()),
    "integer tensor": (torch.tensor(T), torch.tensor(Y)),
    "columns": (T[:, None], Y[:, None]),
    "read-only": (_read_only(T * 1.0), _read_only(Y)),
    "reversed views": (T[::-1], Y[::-1]),
    "big-endian": (T.astype(">f8"), Y.astype(">f8")),
    "masked": (T, np.ma.masked_equal(np.nan_to_num(Y, nan=-99), -99)),
    "None for missing": (T, [None if np.isnan(v) else v for v in Y]),
    "float32 values": (T * 1.0, Y.astype(np.float32)),
    "series": (pd.Series(T, index=T[::-1]), pd.Series(Y)),
    "nullable": (pd.array(T, dtype="Int64"), pd.Series(Y, dtype="Float64")),
    "tables": (pd.DataFrame({"t": T}), pd.DataFrame({"y": Y}, dtype="Float32")),
    "dates in s": (DATES.as_unit("s"), Y),
    "dates in ns": (DATES.as_unit("ns"), pd.Series(Y, index=DATES)),
    "zoned index": (ZONED, Y),
    "zoned series": (pd.Series(ZONED.as_unit("ms")), Y),
    "periods": (DATES.to_period("h"), Y),
    "column of periods": (pd.Series(DATES.to_period("h")), Y),
    "list of periods": (list(DATES.to_period("h")), Y),
    "numpy hours": (DATES.to_numpy().astype("datetime64[h]"), Y),
    "datetimes": (list(ZONED.to_pydatetime()), Y),
    "timestamps": (list(DATES), Y),
    "durations": (DATES - DATES[0], Y),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_of_data_give_the_same_result(form, backend):
    seen = ~np.isnan(Y)
    plain = lfm.LatentForceGP(torch.tensor(T[seen] * 1.0), torch.tensor(Y[seen]), spring(start=0))
    t, y = FORMS[form]
    model = lfm.LatentForceGP(t, y, spring(backend=backend, start=0), time_unit="h")
    assert_close(lfm.log_marginal_likelihood(model), lfm.log_marginal_likelihood(plain))
    assert_same_posterior(lfm.predict(model, t), lfm.predict(plain, model.train_inputs[0]))


def test_dates_in_any_zone_and_alone():
    model = lfm.LatentForceGP(ZONED, Y, spring(), time_unit="min", control=(ZONED[:2], [1.0, 0.0]))
    expected = lfm.predict(model, [120.0])
    for date in (ZONED[2], ZONED[2].tz_convert("Asia/Tokyo"), ZONED[2].to_pydatetime()):
        assert_same_posterior(lfm.predict(model, date), expected)
    assert_close(model.eval()(ZONED[2:3]).mean, expected.output.mean)
    with pytest.raises(ValueError, match="time zone"):
        lfm.predict(model, datetime.datetime(2024, 4, 1))


def test_dates_centuries_from_data_in_nanoseconds():
    dates = pd.to_datetime(["1700-01-01", "2200-01-01"]).as_unit("ns") + pd.Timedelta(1, "ns")
    model = lfm.LatentForceGP(dates, [0.0, 1.0], spring(), time_unit="D")
    days = [(datetime.date(year, 1, 1) - datetime.date(1700, 1, 1)).days for year in (2200, 2400)]
    assert model.train_inputs[0][1].item() == days[0]
    assert model.clock.times(np.datetime64("2400-01-01")).item() == pytest.approx(days[1])


def test_a_start_given_as_a_date_is_time_zero():
    dated = spring(start=ZONED[0] - pd.Timedelta(hours=2))
    model = lfm.LatentForceGP(ZONED, Y, dated, time_unit="h")
    plain = lfm.LatentForceGP(T, Y, spring(start=-2.0))
    assert_same_posterior(lfm.predict(model, ZONED), lfm.predict(plain, T))
    with pytest.raises(ValueError, match="`start` is a date"):
        lfm.LatentForceGP(T, Y, dated)


@pytest.mark.filterwarnings("error::gpytorch_lfm.SlowPathWarning")
@pytest.mark.parametrize("backend", BACKENDS)
class TestAsAnExactGP:
    def test_gpytorchs_own_calls_are_exact_with_gaps_and_any_settings(self, backend):
        t, y = series(outputs=(2,))
        y[3], y[5, 1] = np.nan, np.nan
        model = lfm.LatentForceGP(t, y, two_outputs(backend))
        new = torch.linspace(0, 10, 4)
        expected = lfm.predict(model, new).output
        with gpytorch.settings.fast_computations(False, False, False):
            assert_close(stock_likelihood(model), lfm.log_marginal_likelihood(model))
            posterior = model.eval()(new)
        assert_close(posterior.mean, expected.mean)
        assert_close(posterior.variance, expected.variance)
        assert_close(
            model.likelihood(posterior).variance, expected.variance + model.likelihood.noise
        )

    def test_changes_in_evaluation_mode_take_effect(self, backend):
        model = lfm.LatentForceGP(T, Y, spring(backend=backend, start=0.0)).eval()
        model(T + 0.5)
        model.initialize(**{"covar_module.force.outputscale": 9.0, "likelihood.noise": 0.5})
        assert_close(model(T + 0.5).mean, lfm.predict(model, T + 0.5).output.mean)
        model.set_train_data(T[:4], Y[:4], strict=False)
        fresh = lfm.LatentForceGP(T[:4], Y[:4], model.covar_module, noise=0.5)
        assert_close(model(T + 0.5).mean, fresh.eval()(T + 0.5).mean)

    def test_outputs_at_different_rates_equal_gaps(self, backend):
        t, y = series(outputs=(2,))
        y[::3, 1] = np.nan
        rows, index = (~y.isnan()).nonzero().T
        x = torch.stack([t[rows], index.double()], -1)
        wide = lfm.LatentForceGP(t, y, two_outputs(backend))
        long = lfm.LatentForceGP(x, y[rows, index], two_outputs(backend))
        assert_close(long.likelihood.noise, wide.likelihood.noise)
        assert_close(stock_likelihood(long), stock_likelihood(wide))
        assert_same_posterior(lfm.predict(long, t[:3] + 1), lfm.predict(wide, t[:3] + 1))

    def test_known_noise_is_not_floored_or_learned(self, backend):
        t, y = series(8, outputs=(2,))
        kernel = two_outputs(backend)
        K = kernel(t).to_dense()
        for noise in (1e-9, torch.tensor([1e-9, 0.1]), 1e-7 * torch.rand(8, 2)):
            model = lfm.LatentForceGP(t, y, kernel, noise=noise)
            total = K + torch.as_tensor(noise).expand(8, 2).flatten().diag()
            normal = torch.distributions.MultivariateNormal(torch.zeros(16), total)
            assert_close(stock_likelihood(model), normal.log_prob(y.flatten()), 1e-7)
            assert not any(p.requires_grad for p in model.likelihood.parameters())

    def test_a_batch_of_series_with_their_own_times_and_gaps(self, backend):
        t, y = 10 * torch.rand(3, 20), torch.randn(3, 20)
        y[1, 12:] = np.nan
        model = lfm.LatentForceGP(t, y, spring(backend=backend), noise=0.1)
        alone = lfm.LatentForceGP(t[1, :12], y[1, :12], spring(backend=backend), noise=0.1)
        assert_close(stock_likelihood(model)[1], stock_likelihood(alone))
        assert_close(model.eval()([1.0, 2.0]).variance[1], alone.eval()([1.0, 2.0]).variance)

    def test_fantasies_with_their_own_noise(self, backend):
        (t, y), noise = series(), 1e-7 + 1e-2 * torch.rand(40) ** 8
        whole = lfm.LatentForceGP(t, y, spring(backend=backend), noise=noise)
        part = lfm.LatentForceGP(t[:9], y[:9], spring(backend=backend), noise=noise[:9])
        both = part.get_fantasy_model(t[9:].numpy(), y[9:].numpy(), noise=noise[9:])
        assert_same_posterior(lfm.predict(both, [1.0, 5.0]), lfm.predict(whole, [1.0, 5.0]))
        assert len(part.train_targets) == 9


@pytest.mark.parametrize("noise", [None, 0.1])
def test_prints(noise):
    assert "Oscillator" in str(lfm.LatentForceGP(T, Y, spring(), noise=noise))
    assert "GreaterThan" in str(
        lfm.LatentForceGP(*series(outputs=(2,)), two_outputs(), noise=noise)
    )


@pytest.mark.parametrize("form", ["columns", "tables", "zoned series", "None for missing"])
def test_new_data_come_in_the_constructors_forms(form):
    t, y = FORMS[form]
    whole = lfm.LatentForceGP(t, y, spring(), noise=0.1, time_unit="h")
    grown, replaced = (
        lfm.LatentForceGP(t[:2], y[:2], spring(), noise=0.1, time_unit="h") for _ in range(2)
    )
    grown = grown.get_fantasy_model(t[2:-1], y[2:-1]).get_fantasy_model(T[-1], Y[-1])
    replaced.set_train_data(t, y, strict=False)
    for model in grown, replaced:
        assert_same_posterior(lfm.predict(model, T), lfm.predict(whole, T))


def test_bad_new_data_are_named_and_change_nothing():
    model, noisy = (lfm.LatentForceGP(T, Y, spring(), noise=v) for v in (None, 1.0 + T))
    for call in model.get_fantasy_model, lambda *data: model.set_train_data(*data, strict=False):
        with pytest.raises(ValueError, match=r"`targets` has shape \(1,\)"):
            call([20, 21], [1.0])
        with pytest.raises(ValueError, match="`inputs` has NaN"):
            call([np.nan], [1.0])
        with pytest.raises(ValueError, match="`targets` has infinite"):
            call([20], [np.inf])
    assert len(model.train_targets) == len(model.train_inputs[0]) == len(T)
    cases = (model, {"noise": 9.0}), (noisy, {}), (noisy, {"noise": -1}), (noisy, {"noise": [1, 2]})
    for each, options in cases:
        with pytest.raises(ValueError, match="`noise`"):
            each.get_fantasy_model([20], [1.0], **options)


def test_the_noise_floor_follows_new_data_that_are_far_smaller():
    t, y = series(outputs=(2,))
    replaced, grown = (lfm.LatentForceGP(t, v, two_outputs()) for v in (y, y * np.nan))
    replaced.set_train_data(targets=1e-9 * y)
    for model in replaced, grown.get_fantasy_model(t, 1e-9 * y):
        floor = model.likelihood.noise_covar.raw_noise_constraint.lower_bound
        assert_close(floor, 1e-28 * y.var(0, correction=0))


@pytest.mark.parametrize("size", [1e-28, 1e28])
def test_float32_values_whose_variance_does_not_fit_in_float32(size):
    torch.set_default_dtype(torch.float32)
    t, y = series()
    model = lfm.LatentForceGP(t, y * size, spring())
    assert model.likelihood.noise.item() / size**2 == pytest.approx(y.var().item() / 100, rel=0.1)
    assert lfm.log_marginal_likelihood(model).isfinite()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_follows_the_datas_dtype(dtype):
    torch.set_default_dtype(torch.float32)
    t, y = (v.to(dtype) for v in series())
    model = lfm.LatentForceGP(t, y, spring())
    assert {p.dtype for p in model.parameters()} == {dtype}
    assert lfm.predict(model, [1.0]).force.mean.dtype == stock_likelihood(model).dtype == dtype
    lfm.log_marginal_likelihood(model).backward()
    assert model.covar_module.system.raw_damping.grad.abs() > 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"y": Y[:-1]}, ValueError, r"`y` has shape \(7,\)"),
        ({"y": np.zeros((8, 2))}, ValueError, "1 value"),
        ({"t": [], "y": []}, ValueError, "at least one"),
        ({"t": np.where(T == 4, np.nan, T)}, ValueError, "`t` has NaN"),
        ({"t": DATES.insert(0, pd.NaT)[:8], "time_unit": "h"}, ValueError, "`t` has NaN"),
        ({"t": T - 1}, ValueError, "before `start`"),
        ({"y": np.where(T == 4, np.inf, Y)}, ValueError, "`y` has infinite"),
        ({"y": list("abcdefgh")}, TypeError, "`y`"),
        ({"t": DATES}, ValueError, "`time_unit`"),
        ({"t": DATES, "time_unit": "fortnight"}, ValueError, "`time_unit`"),
        ({"noise": -1.0}, ValueError, "`noise` is negative"),
        ({"noise": [1.0, 2.0]}, ValueError, "`noise` has shape"),
        (
            {"noise": 1.0, "likelihood": gpytorch.likelihoods.GaussianLikelihood()},
            ValueError,
            "one of",
        ),
        ({"t": DATES.astype(str), "time_unit": "h"}, TypeError, "to_datetime"),
        ({"t": [torch.ones(2), torch.ones(3)]}, ValueError, "`t` has parts of different"),
        ({"mean": gpytorch.means.ConstantMean}, TypeError, "the class ConstantMean"),
        ({"likelihood": 0.1}, TypeError, "`likelihood`"),
        ({"control": np.ones(8)}, TypeError, "`control`"),
        ({"mean": [1.0, 2.0]}, ValueError, "`mean`"),
    ],
)
def test_mistakes_are_named_and_leave_the_kernel_alone(options, error, message):
    kernel = spring(start=0.0).float()
    with pytest.raises(error, match=message):
        lfm.LatentForceGP(**{"t": T, "y": Y, "kernel": kernel, **options})
    assert kernel.dtype == torch.float32


def test_a_start_that_float32_times_round_past_is_explained():
    with pytest.raises(ValueError, match="rounded to float32"):
        lfm.LatentForceGP(np.float32(T + 0.7), Y, spring(start=0.7))


def test_the_outputs_at_a_lone_time_need_no_extra_axis():
    model = lfm.LatentForceGP(0.0, [1.0, 2.0], two_outputs()).get_fantasy_model(1.0, [3.0, 4.0])
    assert model.train_targets.tolist() == [[1, 2], [3, 4]]
