"""Plots hold the right numbers, draw for every kind of output, and leave matplotlib as they found it."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchfgp as fgp
from torchfgp import analysis, simulators
from torchfgp.errors import InputError


@pytest.fixture(autouse=True)
def untouched_state():
    matplotlib.get_backend()  # resolving the backend is recorded in rcParams
    before = dict(matplotlib.rcParams)
    yield
    assert not pyplot.get_fignums() and dict(matplotlib.rcParams) == before


def drawn(axes):
    """Render, which is when bad mathtext fails; without a layout pass, to be quick."""
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return axes


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("kind", ["scalar", "vector", "field"])
def test_every_kind_of_output_draws(kind, request):
    emulator = request.getfixturevalue(kind)
    x, y = emulator.runs_.x, emulator.runs_.y
    validation, indices = analysis.cross_validate(emulator), analysis.sobol(emulator, samples=64)
    drawn(analysis.plot_ensemble(emulator, y[:1], ax=Figure()))
    drawn(analysis.plot_prediction(emulator, *(x[:1],) if kind == "field" else (x[:3], y[:3]), ax=Figure()))
    drawn(analysis.plot_basis(emulator, count=1, axes=Figure()))
    drawn(analysis.plot_sobol_outputs(indices, axes=Figure()))
    assert drawn(analysis.plot_validation(validation, axes=Figure())).shape == (2, 2)
    assert drawn(analysis.plot_held_out(validation, axes=Figure())).shape == (2, 2)


def test_given_axes_are_used_and_returned(curves):
    ax, x = Figure().subplots(), curves.runs_.x[:1] * 0.9
    assert analysis.plot_prediction(curves, x, simulators.cosine(x), ax=ax) is ax
    prediction = curves.predict(x)
    np.testing.assert_allclose(labelled(ax, "emulator").get_ydata(), prediction.mean[0])
    np.testing.assert_allclose(labelled(ax, "simulator").get_ydata(), simulators.cosine(x)[0])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(prediction.interval()[1].max()))


def test_without_axes_a_pyplot_figure_is_made(curves):
    ax = analysis.plot_relevance(curves)
    assert pyplot.get_fignums() == [ax.figure.number]
    pyplot.close(ax.figure)


def test_a_scalar_is_drawn_along_the_input_that_varies(scalar):
    x = np.column_stack([np.full(20, 0.5), np.linspace(0.9, 0.1, 20)])
    ax = analysis.plot_prediction(scalar, x, ax=Figure())
    assert ax.get_xlabel() == "x1"
    np.testing.assert_allclose(labelled(ax, "emulator").get_ydata(), np.sin(1.5) + x[::-1, 1], atol=0.01)


def test_names_are_shown_as_they_are(curves):
    ax = drawn(analysis.plot_sobol_outputs(analysis.sobol(curves, samples=64), axes=Figure()))[0]
    assert {text.get_text().strip() for text in ax.get_legend().texts} == {"_x", r"\$\bad{\$", "<script>a</script>"}


def test_a_shuffled_grid_is_put_in_order_with_the_first_coordinate_across():
    points = np.random.default_rng(0).permutation(np.indices((3, 5)).reshape(2, -1).T)
    ax = analysis.plot_field(10 * points[:, 0] + points[:, 1], points, ax=Figure())
    np.testing.assert_array_equal(ax.collections[0].get_array(), 10 * np.arange(3) + np.arange(5)[:, None])


@pytest.mark.parametrize(
    ("values", "coords"),
    [
        (np.zeros((4, 4)), None),
        (np.full((4, 4), np.nan), None),
        (np.arange(9.0), np.arange(9.0)[:, None] * [1, 2]),
        (np.where(np.arange(30) == 3, np.nan, 1.0), np.random.default_rng(0).random((30, 2)) * [1e-6, 1e6]),
    ],
)
def test_awkward_fields_draw(values, coords):
    drawn(analysis.plot_field(values, coords, centered=True, ax=Figure()))


def test_the_calibration_plot_groups_experiments_and_shows_their_misses(posterior):
    axes = drawn(analysis.plot_calibration(posterior, axes=Figure()))
    assert axes.shape == (2, 2) and "0.8" in axes[0, 1].get_title("left")
    expected = posterior.predict([[0.8]], draws=128)
    np.testing.assert_allclose(labelled(axes[0, 1], "prediction").get_ydata(), expected.mean[0])
    np.testing.assert_allclose(labelled(axes[1, 1], "discrepancy").get_ydata(), expected.discrepancy.mean[0])
    misses = axes[1, 1].containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(misses, posterior.observations[0].y[1] - expected.emulator.mean[0], atol=1e-9)
    assert len(axes[0, 0].containers) == 2


def test_calibration_plots_of_other_outputs(scalar, vector, field, on_site, calibrated):
    controls, points = np.linspace(0.1, 0.9, 6)[:, None], np.array([[1.0, 15], [1.5, 20], [2, 12]])
    measured = 100 * controls[:, 0] + np.sin(1 + controls[:, 0]) + 0.5 * controls[:, 0]
    for emulator, observed, options in [
        (scalar, fgp.Observations(np.sin(3 * controls) + 0.4, x=controls, sd=0.05), {"parameters": [1]}),
        (vector, fgp.Observations([[5e5, 5e-4, np.nan]], sd=[1e4, 1e-5, 1]), {}),
        (field, fgp.Observations(simulators.channel([[0.5] * 4], coords=points), coords=points, sd=0.1), {}),
        (on_site, fgp.Observations(measured, x=controls, sd=0.05), {}),
    ]:
        posterior = calibrated(emulator, observed, sampler="map", **options)
        top, bottom = drawn(analysis.plot_calibration(posterior, axes=Figure()))[:, 0]
        misses = (
            [bottom.collections[-1].get_array()]
            if emulator is field
            else [c.lines[0].get_ydata() for c in bottom.containers]
        )
        assert np.abs(np.concatenate(misses).astype(float)).max() < 0.2 and top.has_data()
    drawn(analysis.plot_pairs(posterior, axes=Figure()))


def test_pairs_and_traces(posterior, names):
    axes = drawn(analysis.plot_pairs(posterior, truth=[0.4, 0.6], axes=Figure()))
    assert not axes[0, 1].axison and axes[1, 0].lines[-1].get_xydata().tolist() == [[0.4, 0.6]]
    assert labelled(axes[0, 0], "prior").get_ydata().std() < 0.2 * labelled(axes[0, 0], "prior").get_ydata().mean()
    trace = analysis.plot_traces(posterior, names=names[2], axes=Figure())[0]
    np.testing.assert_array_equal([line.get_ydata() for line in trace.lines], posterior.theta[..., 1])


def test_bad_requests_are_refused_before_a_figure_is_made(curves, posterior, on_site):
    for call, message in [
        (lambda: analysis.plot_validation(curves), "result of cross_validate"),
        (lambda: analysis.plot_pairs(posterior, names=["mass"]), "no unknown named"),
        (lambda: analysis.plot_pairs(posterior, axes=Figure().subplots()), "needs 4"),
        (lambda: analysis.plot_calibration(posterior, settings=[2]), "from 0 to 1"),
        (lambda: analysis.plot_prediction(curves, curves.runs_.x), "1 to 8"),
        (lambda: analysis.plot_field(np.zeros(5)), "2-D field"),
        (lambda: analysis.plot_ensemble(on_site), "one table of runs"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
