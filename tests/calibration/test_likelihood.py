"""Every form of the paper's likelihood against one dense normal density."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import torchfgp as fgp
from torchfgp.calibration import arrays
from torchfgp.calibration.likelihood.basis import EmulatedTerm
from torchfgp.calibration.likelihood.term import Setup
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import ExtrapolationWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:the emulator's basis cannot represent")
Problem = functools.partial(fgp.calibration.Problem, likelihood="paper")
RNG = np.random.default_rng(1)
BASES = {
    "woodbury": RNG.normal(size=(3, 12)),
    "dense": RNG.normal(size=(15, 12)),
    "rank-deficient": np.repeat(RNG.normal(size=(2, 12)), 2, axis=0),
    "diagonal": np.eye(12),
    "windows": linalg.block_diag(RNG.normal(size=(2, 5)), RNG.normal(size=(3, 4)), RNG.normal(size=(2, 3))),
    "constant outputs": np.c_[np.zeros((3, 2)), RNG.normal(size=(3, 10))],
}
CONTROLS = np.array([[0.2], [0.9], [0.2], [0.5]])  # the first and third experiments are replicates


def dense(emulator, normal, theta, y, noise, shapes=None, bias=None, coords=None):
    """The log-density of all experiments as one vector; `noise` is their joint covariance."""
    normals = [normal(emulator, [x, theta], coords) for x in CONTROLS[:, 0]]
    same = CONTROLS == CONTROLS.T
    covariance = np.block([[normals[i][1] * same[i, j] for j in range(4)] for i in range(4)])
    residual = np.diag((emulator.outputs_.residual_variance * emulator.outputs_.inflation).numpy())
    covariance += noise - np.kron(same - np.eye(4), residual)  # what the basis leaves out is taken as independent
    if bias is not None:
        covariance += np.kron(bias, shapes.T @ shapes)
    seen = np.isfinite(y).ravel()
    mean = np.concatenate([mean for mean, _ in normals])
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])


def noise_case(kind):
    """Options of Observations, values of the nuisances, and the covariance that they mean."""
    rng = np.random.default_rng(2)
    if kind == "sd":
        sd = rng.uniform(0.1, 0.5, (4, 12))
        return {"sd": sd}, [], np.diag(sd.ravel() ** 2)
    if kind == "covariance":
        matrix = 0.1 * 0.7 ** np.abs(np.arange(12)[:, None] - np.arange(12))
        return {"covariance": matrix}, [], np.kron(np.eye(4), matrix)
    if kind == "inferred":
        return {}, [0.3], 0.09 * np.eye(48)
    return {"blocks": ["a"] * 5 + ["b"] * 7}, [0.3, 0.1], np.diag(np.tile([0.09] * 5 + [0.01] * 7, 4))


@pytest.mark.parametrize("discrepancy", [False, True])
@pytest.mark.parametrize("noise", ["sd", "covariance", "inferred", "blocks"])
@pytest.mark.parametrize("basis", BASES)
def test_each_form_equals_the_dense_density(linear, normal, basis, noise, discrepancy):
    emulator, rng = linear(BASES[basis], error=0.05), np.random.default_rng(3)
    y = np.stack([normal(emulator, [x, 0.4])[0] for x in CONTROLS[:, 0]]) + rng.normal(0, 0.3, (4, 12))
    if basis != "woodbury":  # without gaps, sites share their constants
        y[1, 3:6] = y[3, 7] = np.nan
    options, nuisance, covariance = noise_case(noise)
    shapes, bias = (
        np.r_[BASES[basis][:1], rng.normal(size=(1, 12))],
        None,
    )  # one function is also in the emulator's basis
    shapes /= np.sqrt((shapes**2).sum(0).mean())
    if discrepancy:
        nuisance = [*nuisance, 0.7, 0.4]
        bias = 0.49 * (np.exp(-0.5 * (CONTROLS - CONTROLS.T) ** 2 / 0.16) + 1e-6 * (CONTROLS == CONTROLS.T))
    observed = fgp.Observations(y, CONTROLS, **options)
    problem = Problem(emulator, observed, parameters=[1], discrepancy=shapes if discrepancy else None)
    values = np.array([[theta, *nuisance] for theta in (0.1, 0.4, 0.8)])
    expected = [dense(emulator, normal, theta, y, covariance, shapes, bias) for theta in values[:, 0]]
    np.testing.assert_allclose(problem.log_likelihood(values), expected, rtol=1e-8)

    leaf = torch.tensor(values, requires_grad=True)
    result = problem.log_likelihood(leaf)
    np.testing.assert_allclose(result.detach(), expected, rtol=1e-8)
    step = 1e-6 * np.eye(values.shape[1])[:, None]
    differences = (problem.log_likelihood(values + step) - problem.log_likelihood(values - step)).T / 2e-6
    np.testing.assert_allclose(torch.autograd.grad(result.sum(), leaf)[0], differences, rtol=1e-4, atol=1e-4)


def test_the_cheapest_form_is_chosen(linear):
    def layout(basis):
        problem = Problem(linear(BASES[basis], error=0.5), fgp.Observations(np.zeros(12), sd=1.0))
        batch = problem._terms[0].likelihood.batches[0]
        return batch.form, len(batch.constants.numpy.weights), batch.points

    assert layout("woodbury") == ("woodbury", 1, 12)
    assert layout("dense") == ("dense", 1, 12)
    assert layout("diagonal") == ("dense", 12, 1)
    assert layout("windows") == ("woodbury", 3, 5)


@given(st.lists(st.integers(1, 90), min_size=1, max_size=4), st.integers(1, 8), st.booleans(), st.integers(0, 99))
def test_ragged_off_grid_experiments(linear, normal, lengths, weights, known, seed):
    emulator, rng = linear((weights, 12), error=0.05, seed=seed), np.random.default_rng(seed)
    x, coords = rng.random(len(lengths)), [rng.random(n).round(1) for n in lengths]  # rounding repeats points
    y = [rng.normal(size=n) for n in lengths]
    observed = fgp.Observations(y, x[:, None], coords, 0.5 if known else None)
    expected = 0.0
    for control, at, values in zip(x, coords, y, strict=True):
        mean, covariance = normal(emulator, [control, 0.3], at)
        expected += stats.multivariate_normal(mean, covariance + 0.25 * np.eye(len(at))).logpdf(values)
    term = EmulatedTerm(Setup(emulator, [observed], [1], rng.random((8, 1)), None, None), exact=True)
    assert term.log_likelihood(np.array([[0.3]]), np.full((1, 1 - known), 0.5))[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("sd", [0.2, None])
def test_5000_points_never_need_a_large_factorisation(linear, normal, monkeypatch, sd):
    emulator, rng = linear((6, 40)), np.random.default_rng(0)
    coords = rng.random(5000)
    outputs = emulator.outputs_.at(coords)
    y = (outputs.mean + emulator.model_.weights[0] @ outputs.basis).numpy() + rng.normal(0, 0.2, 5000)
    problem, sizes, factorise = (
        Problem(emulator, fgp.Observations(y, coords=coords, sd=sd), discrepancy="linear"),
        [],
        arrays.lower_factor,
    )
    monkeypatch.setattr(arrays, "lower_factor", lambda matrix: sizes.append(matrix.shape[-1]) or factorise(matrix))
    assert problem.log_likelihood([0.5, 0.5, 0.2] + [0.2] * (sd is None)).isfinite()
    assert 0 < max(sizes) < 12
    assert problem._terms[0].likelihood.batches[0].constants.numpy.grams is not None


@pytest.mark.parametrize("sd", [0.5, None])
def test_negligible_weights_are_moved_at_little_cost(linear, normal, sd):
    emulator, rng = linear((60, 300), error=0.3 ** np.arange(60)), np.random.default_rng(0)
    mean, covariance = normal(emulator, [0.3, 0.6])
    observed = fgp.Observations(
        rng.multivariate_normal(mean, covariance + 0.25 * np.eye(300), method="cholesky"), sd=sd
    )
    setup = Setup(emulator, [observed], [0, 1], rng.random((64, 2)), None, None)
    fast, exact = EmulatedTerm(setup), EmulatedTerm(setup, exact=True)
    assert fast.likelihood.batches[0].kept < 12 < exact.likelihood.batches[0].kept
    theta, noise = [0.3, 0.6] + 1e-4 * rng.normal(size=(20, 2)), rng.uniform(0.45, 0.55, (20, int(sd is None)))
    assert np.ptp(fast.log_likelihood(theta, noise) - exact.log_likelihood(theta, noise)) < 0.1


def test_algorithm_3_follows_the_paper(linear, normal):
    emulator, rng = linear(error=0.05), np.random.default_rng(0)
    x, y, shapes = np.array([[0.1], [0.5], [0.8]]), rng.normal(size=(3, 12)), rng.normal(size=(2, 12))
    choice = fgp.Discrepancy(shapes, method="algorithm3")
    problem = Problem(emulator, fgp.Observations(y, x, sd=0.5), parameters=[1], discrepancy=choice)
    expected = 0.0
    for control, values in zip(x[:, 0], y, strict=True):  # the GPs interpolate, so each experiment loses its projection
        mean, covariance = normal(emulator, [control, 0.3])
        mean = mean + np.linalg.lstsq(shapes.T, values - mean)[0] @ shapes
        expected += stats.multivariate_normal(mean, covariance + 0.25 * np.eye(12)).logpdf(values)
    leaf = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    assert problem.log_likelihood([0.3]).item() == pytest.approx(expected, abs=5e-3)
    assert problem.log_likelihood(leaf).item() == pytest.approx(problem.log_likelihood([0.3]).item())


def test_a_gpytorch_kernel_correlates_the_experiments(linear, normal):
    import gpytorch

    kernel = gpytorch.kernels.MaternKernel(nu=0.5).double()
    kernel.lengthscale = torch.tensor(0.25, dtype=torch.float64)
    emulator, y = linear(error=0.05), np.random.default_rng(0).normal(size=(4, 12))
    choice = fgp.Discrepancy("constant", kernel=kernel)
    problem = Problem(emulator, fgp.Observations(y, CONTROLS, sd=0.5), parameters=[1], discrepancy=choice)
    bias = 4 * np.exp(-np.abs(CONTROLS - CONTROLS.T) / 0.25)
    assert problem.nuisance_names == ["discrepancy_sd"]
    expected = dense(emulator, normal, 0.3, y, 0.25 * np.eye(48), np.ones((1, 12)), bias)
    assert problem.log_likelihood([0.3, 2.0]).item() == pytest.approx(expected, rel=1e-6)


def test_discrepancy_predictions_equal_dense_conditioning(linear, normal):
    emulator, rng = linear(error=0.05), np.random.default_rng(0)
    x, new, y = np.array([[0.1], [0.5], [0.8]]), np.array([[0.3], [0.8]]), rng.normal(size=(3, 12))
    term = Problem(emulator, fgp.Observations(y, x, sd=0.5), parameters=[1], discrepancy="linear")._terms[0]
    prediction = term.predict(np.array([[0.3]]), np.array([[0.7, 0.4]]), new, None, None)
    shapes, both = term.shapes.on_grid, np.r_[x, new]
    prior = np.kron(0.49 * np.exp(-0.5 * (both - both.T) ** 2 / 0.16), shapes.T @ shapes)
    means, covariances = zip(*(normal(emulator, [control, 0.3]) for control in x[:, 0]), strict=True)
    gain = np.linalg.solve(prior[:36, :36] + linalg.block_diag(*covariances) + 0.25 * np.eye(36), prior[:36, 36:]).T
    np.testing.assert_allclose(prediction.discrepancy.mean.ravel(), gain @ (y - means).ravel(), atol=1e-4)
    variance = (prior[36:, 36:] - gain @ prior[:36, 36:]).diagonal()
    np.testing.assert_allclose(prediction.discrepancy.variance.ravel(), variance, rtol=1e-3)


def test_several_emulators_multiply(linear):
    first, second = linear(names=["a", "b"]), linear((2, 5), names=["c", "a"], seed=1)
    observed = [fgp.Observations(np.ones(12), sd=2.0), fgp.Observations(np.ones(5))]
    joint = Problem([first, second], observed)
    assert joint.names + joint.nuisance_names == ["a", "b", "c", "noise_sd@1"]
    parts = (
        Problem(first, observed[0]).log_likelihood([0.1, 0.2]),
        Problem(second, observed[1]).log_likelihood([0.3, 0.1, 2]),
    )
    assert joint.log_likelihood([0.1, 0.2, 0.3, 2]).item() == pytest.approx(sum(parts).item())


def test_a_failed_factorisation_spoils_only_its_own_row():
    matrices = np.stack([np.eye(2), [[1, 2], [2, 1]]])
    for convert in (np.array, torch.from_numpy):
        log_determinant = arrays.whiten(convert(matrices), convert(np.ones((2, 1, 2))))[1]
        assert log_determinant[0] == 0 and np.isnan(float(log_determinant[1]))


def test_an_accurate_exact_gp_is_asked_for_means_alone(fitted):
    (emulator, simulator), rng = fitted, np.random.default_rng(0)
    observed = fgp.Observations(simulator([[1.5, 1.1, 220]]) + rng.normal(0, 0.3, (1, 15)), sd=0.3)
    theta = rng.uniform([1.4, 1, 200], [1.6, 1.2, 240], (21, 3))
    setup, none = Setup(emulator, [observed], [0, 1, 2], theta, None, None), np.zeros((21, 0))
    fast, exact = EmulatedTerm(setup), EmulatedTerm(setup, exact=True)
    assert fast.response.means_alone and not fast.likelihood.needs_variance and exact.likelihood.needs_variance
    expected = exact.log_likelihood(theta, none)
    np.testing.assert_allclose(fast.log_likelihood(theta, none), expected, atol=0.01)
    np.testing.assert_allclose(fast.log_likelihood(*map(torch.from_numpy, (theta, none))), expected, atol=0.01)


def poor_beyond(emulator, edge):
    """Make an emulator's error 10^10 times larger where its first input exceeds `edge`."""
    moments = emulator.model_.moments

    def poor(unit, neighbors=None):
        mean, variance = moments(unit, neighbors)
        return mean, variance * (1 + 1e10 * (unit[:, :1] > edge).double())

    emulator.model_.moments = poor
    return emulator


@pytest.mark.parametrize("sites", [30, 200])
def test_one_poorly_emulated_experiment_among_many_keeps_its_error(linear, normal, sites):
    emulator, rng = poor_beyond(linear(error=1e-10), 0.9), np.random.default_rng(0)
    x = np.r_[np.linspace(0, 0.8, sites - 1), 0.95]
    normals = [normal(emulator, [control, 0.4]) for control in x]
    densities = [stats.multivariate_normal(mean, covariance + 0.01 * np.eye(12)) for mean, covariance in normals]
    y = np.stack([density.rvs(random_state=rng) for density in densities])
    expected = sum(density.logpdf(values) for density, values in zip(densities, y, strict=True))
    problem = Problem(emulator, fgp.Observations(y, x[:, None], sd=0.1), parameters=[1])
    assert problem.log_likelihood([0.4]).item() == pytest.approx(expected, abs=0.01)


def test_a_posterior_where_a_neglected_error_is_large_warns(linear, normal):
    import pyro.distributions as dist

    emulator = poor_beyond(linear(error=1e-10), 0.9)
    observed = fgp.Observations(normal(emulator, [0.95, 0.5])[0], sd=0.01)
    prior = dist.Normal(torch.tensor(0.5, device="cpu"), torch.tensor(0.1, device="cpu"))
    with pytest.warns(ExtrapolationWarning, match="than the likelihood allows for"):
        fgp.calibrate(emulator, observed, priors={0: prior}, sampler="map", likelihood="paper")
    fgp.calibrate(emulator, observed, priors={0: (0.91, 0.99)}, sampler="map", likelihood="paper")


@pytest.mark.parametrize("measured", [[0, 1, 2], [1, 2]])
def test_an_independent_discrepancy_ignores_the_units_of_each_output(linear, normal, measured):
    plain, found = linear((2, 3), coords=None), []
    y = np.full(3, np.nan)
    y[measured] = normal(plain, [0.3, 0.6])[0][measured] + 0.2
    for units in (np.ones(3), np.array([1e6, 1, 1e-3])):
        emulator, old, by = linear((2, 3), coords=None), plain.outputs_, torch.from_numpy(units)
        scaled = {"mean": old.mean * by, "basis": old.basis * by, "residual_variance": old.residual_variance * by**2}
        emulator.outputs_ = dataclasses.replace(old, **scaled)
        problem = Problem(emulator, fgp.Observations(y * units, sd=0.05 * units), discrepancy="gp")
        z = np.random.default_rng(0).normal(size=(5, 3))
        found.append(problem.target().log_likelihood(z) + np.log(units[measured]).sum())
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("coords", [None, torch.zeros(3, 1, dtype=torch.float64, device="cpu")])
def test_predicted_noise_stays_with_its_own_output(linear, coords):
    y, sd = np.ones((2, 3)), np.array([1e4, 0.1, 2.0])
    y[0, 1] = np.nan if coords is None else 1.0
    problem = Problem(linear((2, 3), coords=coords), fgp.Observations(y, [[0.2], [0.7]], sd=sd), parameters=[1])
    for x, queries in ((None, 2), ([0.5], 1)):
        prediction = problem._terms[0].predict(np.array([[0.3]]), np.zeros((1, 0)), x, None, None)
        np.testing.assert_allclose(prediction.noise.sd, np.tile(sd, (queries, 1)))


@pytest.mark.parametrize(
    ("transform", "y", "sd", "slope"),
    [
        ("asinh", [0, 1e-20, 1e7], 0.1, lambda y: (1 + y**2) ** -0.5),
        ("log1p", [0, 1e-20, 1e7], 0.1, lambda y: 1 / (1 + y)),
        ((lambda y: (y + 1).log(), torch.expm1), [0, 1e-20, 1e-12], 0.1, lambda y: 1 / (1 + y)),
        ("log", [1e-30, 1, 1e7], 0.1, lambda y: 1 / y),
        ("logit", [1e-5, 0.5, 1 - 2e-6], 1e-7, lambda y: 1 / (y - y**2)),
    ],
)
def test_known_noise_follows_the_slope_of_a_transform_at_any_value(linear, transform, y, sd, slope):
    emulator, y = linear((2, 3), transform=Transform(transform)), np.array(y)
    for noise in ({"sd": sd}, {"covariance": sd**2 * np.eye(3)}):
        experiment = Problem(emulator, fgp.Observations(y, **noise))._terms[0].data.experiments[0]
        np.testing.assert_allclose(np.sqrt(experiment.variance), sd * slope(y), rtol=1e-5)


def test_inferred_noise_needs_no_slope(linear):
    emulator = linear((2, 3), transform=Transform((torch.sqrt, torch.square)))
    assert Problem(emulator, fgp.Observations([0.0, 1, 2])).log_likelihood([0.5, 0.5, 1]).isfinite()


def test_a_control_that_one_batch_gives_never_becomes_a_parameter(linear):
    emulator = linear(names=["speed", "decay"])
    bare, told = fgp.Observations(np.ones(12)), fgp.Observations(np.ones((1, 12)), pd.DataFrame({"speed": [0.3]}))
    for emulators, observed in ((emulator, [bare, told]), ([emulator, emulator], [told, bare])):
        with pytest.raises(InputError, match="speed are neither parameters nor fixed"):
            Problem(emulators, observed)


def test_the_simulators_own_repeated_coords_are_not_averaged(linear, normal):
    times = np.tile(np.linspace(0, 1, 6), 2)
    emulator = linear(coords=torch.from_numpy(times)[:, None])
    mean, covariance = normal(emulator, [0.3, 0.6])
    expected = stats.multivariate_normal(mean[1:], covariance[1:, 1:] + 0.01 * np.eye(11)).logpdf(mean[1:])
    observed = fgp.Observations(np.r_[np.nan, mean[1:]], coords=times, sd=0.1)
    assert Problem(emulator, observed).log_likelihood([0.3, 0.6]).item() == pytest.approx(expected)
