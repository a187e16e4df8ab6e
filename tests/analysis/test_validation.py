"""Cross-validation, test sets and learning curves, against refits and sums done by hand."""

import copy
import dataclasses
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp import analysis, scores, simulators
from torchfgp.analysis.text import percent
from torchfgp.ensemble.runs import Runs
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError, NotFittedError

FIXED = {"groups": "shared", "kernel": "matern52", "ranges": 1.0, "nugget": 1e-6}


def test_leave_one_out_equals_the_gp_without_that_run(curves):
    found, model, outputs = analysis.cross_validate(curves), curves.model_, curves.outputs_
    assert found.rows == list(range(120))
    for run in (0, 77):
        rest = model.restricted([row for row in range(120) if row != run])
        expected = outputs.mean + rest.moments(model.x[run : run + 1])[0] @ outputs.basis
        torch.testing.assert_close(found.mean[run], expected[0], atol=1e-5, rtol=0)
    assert found.good
    assert "hyperparameters" in found.caveat and "no independent check" in found.caveat


def test_a_test_set_agrees_with_predict_and_scores(curves):
    x, y = simulators.cosine.ensemble(60, seed=5)
    y[3, :10] = torch.nan
    found, prediction = analysis.validate(curves, x, y, level=0.8), curves.predict(x)
    torch.testing.assert_close(found.residuals, (y - prediction.mean) / prediction.sd, equal_nan=True)
    torch.testing.assert_close((found.low, found.high), prediction.interval(0.8))
    assert found.scores["coverage"] == pytest.approx(float(scores.coverage(prediction, y, level=0.8)))
    assert found.scores["crps"] == pytest.approx(float(scores.crps(prediction, y)))
    errors = np.nanmean((y - prediction.mean).numpy() ** 2, 0)
    assert found.explained == pytest.approx(1 - errors.sum() / np.nanvar(y.numpy(), 0).sum())
    assert not found.caveat
    assert found.to_pandas()["rmse"].to_numpy() == pytest.approx(scores.rmse(prediction, y, per_run=True).numpy())


def test_coverage_error_counts_runs_and_not_cells(curves):
    found = analysis.cross_validate(curves)
    per_run = found.to_pandas()["coverage"]
    assert found.coverage() == pytest.approx((per_run.mean(), per_run.sem()))


def test_a_test_set_on_other_coords(curves):
    x, coords = simulators.cosine.ensemble(30, seed=6)[0], np.linspace(0.1, 0.9, 7)
    found = analysis.validate(curves, x, simulators.cosine(x, coords=coords), coords=coords)
    assert found.mean.shape == (30, 7) and found.explained > 0.95


def test_verdicts_name_the_fault(curves):
    x, y = simulators.cosine.ensemble(60, seed=5)
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=y.shape))
    assert analysis.validate(curves, x, y + 0.3 * noise).headline == "The emulator is overconfident"
    wrong = analysis.validate(curves, x, y.flip(0))
    assert wrong.headline == "The emulator is inaccurate and overconfident" and not wrong.good
    assert "wider than they need be" in analysis.validate(curves, x, curves.predict(x).mean).verdict
    one = analysis.validate(curves, x[:1], y[:1])
    assert "cannot be judged" in repr(one) and not one.good
    assert json.loads(json.dumps(one.to_dict(), allow_nan=False))["explained"] is None


def test_means_that_blow_up_in_the_users_units_are_not_good():
    x = np.random.default_rng(0).random((30, 2))
    emulator = fgp.Emulator(transform="log", **FIXED).fit(x, np.exp(np.sin(3 * x[:, 0]) + x[:, 1]))
    vague = copy.copy(emulator)
    vague.outputs_ = dataclasses.replace(emulator.outputs_, residual_variance=20 / emulator.outputs_.inflation)
    found = analysis.cross_validate(vague)
    assert found.explained > 0.99 and not found.good and "Mapped back" in found.verdict
    assert "Mapped back" not in analysis.cross_validate(emulator).verdict


def test_a_small_output_of_a_vector_is_not_hidden_by_a_large_one(vector, names):
    x = np.random.default_rng(7).random((30, 2))
    y = np.column_stack([1e6 * x[:, 0], 1e-3 * np.cos(9 * x[:, 1]), np.full(30, 0.1)])
    found = analysis.validate(vector, x, y)
    assert not found.good and f"explained for {names[1]}." in found.verdict
    assert found.residuals[:, 2].isnan().all()  # a known constant is no evidence for the intervals


def test_groups_are_held_out_whole():
    x = np.random.default_rng(0).random((30, 2))
    y, groups = np.sin(3 * x[:, 0]) + x[:, 1], np.array(["a", "b", "c"])[np.arange(30) % 3]
    found = analysis.cross_validate(fgp.Emulator(**FIXED).fit(x, y), groups=groups)
    expected = fgp.Emulator(**FIXED).fit(x[groups != "b"], y[groups != "b"]).predict(x[1::3])
    torch.testing.assert_close(found.mean[1::3], expected.mean)
    torch.testing.assert_close(found.high[1::3], expected.interval(0.95)[1])
    assert found.method == "3-fold over 3 groups" and not found.caveat


@pytest.mark.parametrize("options", [{}, {"folds": 3}])
def test_a_loaded_emulator_with_a_transform_gaps_failures_and_repeats(options, tmp_path, quick):
    x = np.random.default_rng(0).random((40, 2))
    x = np.concatenate([x, x])
    y = np.exp(np.sin(4 * x[:, :1] + np.linspace(0, 2, 12)) + x[:, 1:]).reshape(80, 3, 4)
    y[2], y[5, 0] = np.nan, np.nan
    with pytest.warns(DataWarning):
        emulator = fgp.Emulator(transform="log", **quick).fit(x, y)
    emulator.save(tmp_path / "model")
    found = analysis.cross_validate(fgp.load(tmp_path / "model"), **options)
    assert found.rows == [row for row in range(80) if row != 2]
    np.testing.assert_array_equal(found.truth, y[found.rows])
    assert found.residuals.isnan().sum() == 4 and (found.low > 0).all() and found.explained > 0.99
    torch.testing.assert_close(found.mean[0], found.mean[39])  # a repeat goes out with its twin
    assert found.scores["rmse"] > 1e-4
    assert found.scores["coverage"] == pytest.approx(float(scores.coverage((found.low, found.high), found.truth)))
    assert found.to_dict() == analysis.cross_validate(emulator, x, y, **options).to_dict()


def test_a_partly_remembered_ensemble(monkeypatch):
    remember = Runs.of
    monkeypatch.setattr(Runs, "of", lambda ensemble, site, seed: remember(ensemble, site, seed, 1))
    x, y = simulators.cosine.ensemble(90)
    emulator = fgp.Emulator(**FIXED).fit(x, y)
    found = analysis.cross_validate(emulator, runs=50)
    torch.testing.assert_close(found.mean, analysis.cross_validate(emulator, x, y).mean[found.rows])
    assert len(found.rows) == 50
    with pytest.raises(InputError, match="remembers only part"):
        analysis.cross_validate(emulator, folds=2)


def test_other_emulators(on_site):
    x, y = simulators.forrester.ensemble(150)
    local = fgp.LocalSVDEmulator(neighbors=20, selection="nearest").fit(x, y)
    assert analysis.cross_validate(local, runs=10).method == "5-fold"
    x, y = simulators.cosine.ensemble(100)
    assert analysis.cross_validate(fgp.SeparableEmulator(rank=12).fit(x, y)).explained > 0.9
    found = analysis.cross_validate(on_site)
    assert found.x.shape == (150, 3) and found.explained > 0.99
    assert found.scores["output_sd"] < 1  # the differences between sites need no emulator


def test_ctrl_c_keeps_the_finished_folds(scalar, monkeypatch):
    whole, refit, calls = analysis.cross_validate(scalar, folds=2), fgp.Emulator._refitted, []

    def interrupted(*arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(1)
        return refit(*arguments)

    monkeypatch.setattr(fgp.Emulator, "_refitted", interrupted)
    with pytest.warns(ConvergenceWarning, match="1 of 2 folds"):
        part = analysis.cross_validate(scalar, folds=2)
    assert len(part.rows) == 20
    torch.testing.assert_close(part.mean, whole.mean[part.rows])


def test_the_learning_curve_falls(curves):
    curve = analysis.learning_curve(curves, sizes=[96, 24])
    assert curve.sizes == [24, 96] and curve.held_out == 24
    assert curve.doubling == pytest.approx(float(curve.rmse[1] / curve.rmse[0]) ** 0.5) and curve.doubling < 0.7
    assert "cut the error" in repr(curve) and json.dumps(curve.to_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: analysis.cross_validate(e, folds=1), "folds must be"),
        (lambda e: analysis.cross_validate(e, folds=41), "there are 40"),
        (lambda e: analysis.cross_validate(e, groups=[0, 1]), "each of the 40 runs"),
        (lambda e: analysis.cross_validate(e, groups=[0] * 40), "there are 1"),
        (lambda e: analysis.cross_validate(e, groups=[np.nan] + [0] * 39), r"no label in row\(s\) 0"),
        (lambda e: analysis.cross_validate(e, groups=[1] + [0] * 39), "cannot refit without"),
        (lambda e: analysis.cross_validate(e, [[0.5, 0.5]], [1.0]), "not in the fit"),
        (lambda e: analysis.cross_validate(e, [[0.5, 0.5]]), "y is missing"),
        (lambda e: analysis.cross_validate("model.fgp"), "fitted emulator"),
        (lambda e: analysis.validate(e, [[0.5, 0.5]], [1.0, 2.0]), "must have shape"),
        (lambda e: analysis.validate(e, [[0.5, 0.5]], [np.inf]), "infinite"),
        (lambda e: analysis.validate(e, [[0.5, 0.5]], [np.nan]), "all NaN"),
        (lambda e: analysis.learning_curve(e, sizes=[40]), "up to 32"),
    ],
)
def test_bad_requests_are_refused(scalar, call, message):
    with pytest.raises(InputError, match=message):
        call(scalar)


def test_unfitted_emulators_and_training_runs_are_noticed(scalar):
    with pytest.raises(NotFittedError):
        analysis.cross_validate(fgp.Emulator())
    with pytest.warns(DataWarning, match="were in the fit"):
        assert "flatter" in analysis.validate(scalar, scalar.runs_.x, scalar.runs_.y).caveat


@given(st.floats(-12, 0))
def test_an_imperfect_share_never_prints_as_perfect(exponent):
    assert not percent(1 - 10**exponent).startswith("100")


def test_no_tensor_is_made_on_the_default_device(scalar, on_site):
    with torch.device("meta"):
        for found in (
            analysis.cross_validate(scalar),
            analysis.cross_validate(scalar, folds=2),
            analysis.cross_validate(on_site),
        ):
            assert found.to_dict()["explained"] > 0.9 and len(found.to_pandas()) == len(found.rows)
        assert analysis.learning_curve(scalar, sizes=[20]).rmse.is_cpu
        assert analysis.sobol(scalar, samples=64).total.is_cpu
