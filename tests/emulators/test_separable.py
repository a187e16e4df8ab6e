import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag, null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import torchfgp as fgp
from torchfgp import SeparableEmulator, scores
from torchfgp.emulators.separable.search import Search
from torchfgp.errors import DataWarning, InputError, NotFittedError

KINDS = [{"rank": 30}, {"rank": 30, "scale_matrix": "spatial"}, {"method": "tensor", "scaling": "overall"}]


def grid(*sizes):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, size) for size in sizes), indexing="ij"), -1).reshape(
        -1, len(sizes)
    )


def design(runs, seed=0):
    x = fgp.designs.latin_hypercube(runs, 2, seed=seed).numpy()
    return (x - x.min(0)) / np.ptp(x, axis=0)


def bump(x, coords):
    return (1 + x[:, 1:]) * np.exp(-cdist(0.3 + 0.4 * x, coords, "sqeuclidean") / 0.3)


def gaussian(a, b, scales):
    return np.exp(-cdist(a * scales, b * scales, "sqeuclidean"))


def test_the_paper_s_model_matches_its_dense_formulas():
    x, new, coords, rank = design(8), design(3, seed=1), grid(5, 4), 8
    y, inputs, outputs, nugget = bump(x, coords), np.array([1.5, 1.0]), np.array([6.0, 4.0]), 1e-3
    options = {"input_scales": inputs, "output_scales": outputs, "nugget": nugget, "intervals": "model"}
    emulator = SeparableEmulator(rank=rank, scale_matrix="spatial", **options).fit(x, y, coords)

    distance, plane = cdist(coords, coords), np.c_[np.ones(20), coords]
    values, vectors = np.linalg.eigh(xlogy(distance**2, distance) / (8 * np.pi))
    top = np.argsort(-np.abs(values))[:rank]
    free = null_space(plane.T @ vectors[:, top])
    basis, bending = np.c_[plane, vectors[:, top] * values[top] @ free], vectors[:, top] @ free
    z = (y - y.mean(0)) / y.std(0)
    beta = np.linalg.lstsq(basis, z.T)[0].T
    residual = ((z - beta @ basis.T) ** 2).mean(0)
    axes = [gaussian(a, a, s) for a, s in zip((grid(5), grid(4)), outputs, strict=True)]
    q = bending.T @ np.kron(*(axis + emulator.output_nugget_ * np.eye(len(axis)) for axis in axes)) @ bending
    scale_matrix = block_diag(np.eye(3), q)
    covariance = np.kron(gaussian(x, x, inputs) + nugget * np.eye(8), scale_matrix)
    tau = (1 + beta.ravel() @ np.linalg.solve(covariance, beta.ravel())) / (1 + beta.size - 2)
    prediction = emulator.predict(new)
    for query in range(3):
        cross = np.kron(gaussian(new[[query]], x, inputs), scale_matrix)
        mean = basis @ cross @ np.linalg.solve(covariance, beta.ravel())
        spread = tau * ((1 + nugget) * scale_matrix - cross @ np.linalg.solve(covariance, cross.T))
        expected = (basis @ spread @ basis.T + np.diag(residual)) * np.outer(y.std(0), y.std(0))
        np.testing.assert_allclose(prediction.mean[query], y.mean(0) + y.std(0) * mean, atol=1e-9)
        np.testing.assert_allclose(prediction.covariance().dense(query), expected, rtol=1e-6, atol=1e-10)
    density = stats.multivariate_t(shape=covariance, df=1).logpdf(beta.ravel())
    density -= 8 / 2 * np.linalg.slogdet(basis.T @ basis)[1]
    density -= 8 * 12 / 2 * np.log(2 * np.pi * np.e * residual.sum() / 12)
    assert emulator.trials_[rank] == pytest.approx(-density)


@pytest.mark.parametrize("scattered", [False, True])
def test_the_tensor_product_matches_one_dense_gp_at_new_locations(scattered):
    random = np.random.default_rng(0)
    x, new, inputs, outputs, nugget = design(7), design(2, seed=1), np.array([1.5, 1.0]), np.array([2.0, 3.0]), 1e-3
    coords = grid(4, 5)[random.permutation(20)] if not scattered else np.r_[grid(2, 2), random.random((16, 2))]
    points = np.r_[random.random((4, 2)), coords[:2]]
    z = bump(x, coords)
    z = (z - z.mean(0)) / z.std(0)
    options = {"input_scales": inputs, "output_scales": outputs, "nugget": nugget, "intervals": "model"}
    emulator = SeparableEmulator(method="tensor", **options).fit(x, z, coords)

    def spatial(a, b):
        blocks = [[0, 1]] if scattered else [[0], [1]]
        parts = [
            gaussian(a[:, k], b[:, k], outputs[k]) + emulator.output_nugget_ * (cdist(a[:, k], b[:, k]) == 0)
            for k in blocks
        ]
        return np.prod(parts, 0)

    covariance = np.kron(gaussian(x, x, inputs) + nugget * np.eye(7), spatial(coords, coords))
    cross = np.kron(gaussian(new, x, inputs), spatial(points, coords))
    tau = (1 + z.ravel() @ np.linalg.solve(covariance, z.ravel())) / (1 + z.size - 2)
    variance = (1 + nugget) * spatial(points, points)[0, 0] - (cross.T * np.linalg.solve(covariance, cross.T)).sum(0)
    prediction = emulator.predict(new, points)
    np.testing.assert_allclose(prediction.mean.ravel(), cross @ np.linalg.solve(covariance, z.ravel()), atol=1e-5)
    np.testing.assert_allclose(prediction.variance.ravel(), tau * variance, rtol=1e-4)


def test_the_empirical_scale_matrix_is_the_generalised_sample_covariance():
    x, new, coords = design(9), design(2, seed=1), grid(3, 2)
    y = bump(x, coords)
    emulator = SeparableEmulator(rank=6, input_scales=2, nugget=1e-4, intervals="model").fit(x, y, coords)
    runs, cross, centred = gaussian(x, x, 2) + 1e-4 * np.eye(9), gaussian(x, new[:1], 2), y - y.mean(0)
    share = 1 + 1e-4 - cross.T @ np.linalg.solve(runs, cross)
    expected = share * centred.T @ np.linalg.solve(runs, centred) / (9 - 2)
    np.testing.assert_allclose(emulator.predict(new).covariance().dense(0), expected, atol=1e-12)


def test_the_likelihood_recovers_the_scales_of_a_separable_process():
    x, coords, inputs, outputs = design(40), grid(9, 8), np.array([4.0, 1.5]), np.array([3.0, 6.0])
    left, right = (
        np.linalg.cholesky(gaussian(p, p, s) + 1e-8 * np.eye(len(p))) for p, s in ((x, inputs), (coords, outputs))
    )
    y = left @ np.random.default_rng(0).normal(size=(40, 72)) @ right.T
    emulator = SeparableEmulator(method="tensor", scaling="overall").fit(x, y, coords)
    np.testing.assert_allclose(emulator.input_scales_, inputs, rtol=0.25)
    np.testing.assert_allclose(emulator.output_scales_, outputs, rtol=0.15)


def test_the_likelihood_finds_the_rank_under_noise():
    random, x, coords = np.random.default_rng(0), design(30), grid(11, 9)
    y = np.sin(x @ random.normal(0, 2, (2, 12))) @ fgp.bases.ThinPlate(12).build(coords)(coords).numpy()
    y += random.normal(0, 0.01, y.shape)
    assert SeparableEmulator(rank=[6, 12, 50], scaling="overall").fit(x, y, coords).rank_ == 12


@pytest.mark.parametrize("options", KINDS)
def test_validation_runs_report_their_own_error_and_lower_it(options):
    x, held, coords, elsewhere = design(15), design(6, seed=1), grid(6, 6), grid(4, 7)
    offset = bump(x, coords).mean(0)
    y, y_held = bump(x, coords), bump(held, coords)
    y_held[0, :5] = np.nan
    plain = SeparableEmulator(**options).fit(x, y - offset, coords)
    tuned = plain.clone().fit(x, y - offset, coords, validation=(held, y_held - offset))
    error = scores.rmse(tuned.predict(held), y_held - offset).item()
    assert tuned.trials_[tuned.rank_] == pytest.approx(error, rel=1e-4)
    assert error < scores.rmse(plain.predict(held), y_held - offset)
    moved = plain.clone().fit(x, y, coords, validation=(held, bump(held, elsewhere), elsewhere))
    assert moved.trials_[moved.rank_] < 0.1 * y.std()


@pytest.mark.parametrize("options", KINDS)
def test_unseen_locations_saving_and_batches(options, tmp_path):
    x, new, coords, points = design(30), design(40, seed=1), grid(8, 8), np.random.default_rng(0).random((30, 2))
    units = np.array([1e3, 1e-2])
    with torch.device("meta"):
        emulator = SeparableEmulator(**options).fit(x, bump(x, coords).reshape(30, 8, 8), coords * units)
        prediction, simulated = emulator.predict(new, points * units), emulator.predict(new)
    linear = simulated.mean.reshape(40, 64).numpy() @ fgp.bases.interpolation.interpolation_matrix(coords, points).T
    assert scores.rmse(prediction, bump(new, points)) < 0.6 * scores.rmse(linear, bump(new, points))
    assert scores.coverage(prediction, bump(new, points)) > 0.9
    assert 0.85 < scores.coverage(simulated, bump(new, coords).reshape(40, 8, 8)) < 0.995
    same = emulator.predict(new, coords.reshape(8, 8, 2) * units)
    torch.testing.assert_close((same.mean, same.variance), (simulated.mean, simulated.variance))
    emulator.save(tmp_path / "emulator")
    again = fgp.load(tmp_path / "emulator").predict(new[5:8], points * units)
    torch.testing.assert_close((again.mean, again.variance), (prediction.mean[5:8], prediction.variance[5:8]))
    with pytest.raises(InputError, match="outside the simulated domain"):
        emulator.predict(new, [[-1.0, 0.0]])


@pytest.mark.parametrize("options", [{"rank": 8}, {"rank": 8, "scale_matrix": "spatial"}, {"method": "tensor"}])
@pytest.mark.parametrize("shape", [(12,), (3, 3, 4)])
def test_curves_and_volumes_need_no_coords_and_keep_constant_outputs(options, shape):
    x = design(20)
    y = np.exp(np.sin(x @ [[1.0], [2.0]] + grid(*shape).sum(1)))
    y[:, 0] = 3.0
    prediction = SeparableEmulator(transform="log", **options).fit(x, y.reshape(20, *shape)).predict(x)
    assert scores.rmse(prediction, y.reshape(20, *shape)) < 0.5 * y.std(0).mean()
    np.testing.assert_allclose(prediction.mean.flatten(1)[:, 0], 3, rtol=1e-14)
    assert not prediction.variance.flatten(1)[:, 0].any()


def test_failed_partial_and_repeated_runs():
    x, new, coords = design(25), design(10, seed=1), grid(5, 5)
    x = np.r_[x, x[:3]]
    y = bump(x, coords)
    y[4], y[6, :3], y[-1] = np.nan, np.nan, y[-1] + 1e-3
    with pytest.warns(DataWarning) as caught:
        emulator = SeparableEmulator(rank=25).fit(x, y, coords)
    assert [word in str(w.message) for word, w in zip(("all NaN", "filled", "averaged"), caught, strict=True)] == [
        True
    ] * 3
    assert len(emulator.model_.x) == 24
    assert scores.rmse(emulator.predict(new), bump(new, coords)) < 0.02


@pytest.mark.parametrize("options", [{}, {"scale_matrix": "spatial"}, {"method": "tensor"}])
def test_outputs_that_never_vary(options):
    prediction = SeparableEmulator(**options).fit(design(5), np.tile(np.arange(4.0), (5, 1))).predict([0.5, 0.5])
    assert prediction.mean.tolist() == [[0, 1, 2, 3]]
    assert not prediction.variance.any()


def test_ctrl_c_keeps_the_ranks_that_are_done(monkeypatch):
    search = Search.by_likelihood

    def first_only(self, model, near):
        if near is not None:
            raise KeyboardInterrupt
        return search(self, model, near)

    monkeypatch.setattr(Search, "by_likelihood", first_only)
    emulator = SeparableEmulator(rank=[5, 9])
    with pytest.raises(KeyboardInterrupt):
        emulator.fit(design(9), bump(design(9), grid(4, 4)), grid(4, 4))
    assert emulator.rank_ == 5


def test_bad_requests_name_their_cause():
    x, coords = design(6), grid(3, 3)
    y = bump(x, coords)
    with pytest.raises(NotFittedError):
        SeparableEmulator().predict(x)
    for options, arguments, message in [
        ({"method": "tensr"}, {}, "did you mean 'tensor'"),
        ({"output_scales": 1.0}, {}, "no effect"),
        ({"rank": [2, 5]}, {}, "at least 3"),
        ({"rank": 10}, {}, "at most 9"),
        ({"input_scales": [1, 2, 3]}, {}, "input_scales must be"),
        ({"method": "tensor"}, {"coords": coords.round()}, "repeats a point"),
        ({}, {"y": y[:, 0], "coords": None}, "one output"),
        ({}, {"x": x[:2], "y": y[:2]}, "at least 3"),
        ({}, {"validation": x}, r"must be \(x, y\)"),
        ({}, {"validation": (x, y[:, :4])}, "in validation, y must have shape"),
        ({}, {"validation": (x, y * np.nan)}, "all NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            SeparableEmulator(**options).fit(**{"x": x, "y": y, "coords": coords} | arguments)


@pytest.mark.parametrize("options", [{"rank": 6}, {"method": "tensor"}])
def test_noisy_repeats_give_the_dense_gp_on_every_single_run(options):
    random, new, coords = np.random.default_rng(0), design(2, seed=1), grid(3, 2)
    x = design(6)[random.permutation([0, 0, 0, 0, 1, 2, 2, 3, 4, 4, 4, 5])]
    y = bump(x, coords) + random.normal(0, 0.1, (12, 6))
    with pytest.warns(DataWarning, match="different outputs"):
        emulator = SeparableEmulator(input_scales=2, nugget=0.1, intervals="model", **options).fit(x, y, coords)
    runs, cross, z = gaussian(x, x, 2) + 0.1 * np.eye(12), gaussian(x, new[:1], 2), (y - y.mean(0)) / y.std(0)
    scatter = z.T @ np.linalg.solve(runs, z)
    spread = scatter / (12 - 2)
    if "method" in options:
        axes = zip((grid(3), grid(2)), emulator.output_scales_.tolist(), strict=True)
        spatial = np.kron(*(gaussian(a, a, s) + emulator.output_nugget_ * np.eye(len(a)) for a, s in axes))
        spread = spatial * (1 + np.trace(np.linalg.solve(spatial, scatter))) / (1 + z.size - 2)
    expected = (1.1 - cross.T @ np.linalg.solve(runs, cross)) * spread * np.outer(y.std(0), y.std(0))
    np.testing.assert_allclose(emulator.predict(new).covariance().dense(0), expected, rtol=1e-6, atol=1e-12)
