import numpy as np
import pytest
import torch
from scipy import stats

import torchfgp as fgp
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError


def prediction(dof=7.0, transform=None):
    values = torch.tensor(np.random.default_rng(0).uniform(0.1, 0.6, (9, 6)))
    outputs = OutputSpace((2, 3), values[0], values[1:3], 0.1 * values[3], 1 + values[4], dof, transform=transform)
    return fgp.Prediction(outputs, values[5:7, :2], values[7:9, :2])


def test_samples_agree_with_the_mean_covariance_and_intervals():
    predicted, count = prediction(), 40_000
    samples = predicted.sample(count, seed=1)
    assert samples.shape == (count, 2, 2, 3)
    assert ((samples.mean(0) - predicted.mean).abs() < 4 * predicted.sd / count**0.5).all()
    dense = predicted.covariance().dense(1)
    torch.testing.assert_close(dense.diagonal(), predicted.variance[1].flatten())
    torch.testing.assert_close(
        samples[:, 1].flatten(1).T.cov(), dense, rtol=0, atol=8 * float(dense.max()) / count**0.5
    )
    low, high = predicted.interval(0.9)
    assert (((low < samples) & (samples < high)).double().mean(0) - 0.9).abs().max() < 4 * (0.09 / count) ** 0.5
    torch.testing.assert_close(high, predicted.mean + stats.t(7).ppf(0.95) / stats.t(7).std() * predicted.sd)
    assert torch.equal(samples[:5, :1, 0, 0], predicted.sample(count, seed=1)[:5, :1, 0, 0])


def test_a_log_transform_gives_the_log_normal():
    plain, mapped = prediction(np.inf), prediction(np.inf, Transform("log"))
    known = stats.lognorm(plain.sd.numpy(), scale=plain.mean.exp().numpy())
    np.testing.assert_allclose([mapped.mean, mapped.variance], known.stats(), rtol=1e-8)
    np.testing.assert_allclose(mapped.interval(0.8), known.interval(0.8))
    with pytest.raises(InputError, match="level"):
        mapped.interval(95)


def test_transforms_improve_a_fit_and_may_be_the_users_own(curves, tmp_path):
    _, x, y, x_test, truth = curves
    base = fgp.Emulator(groups="shared", kernel="matern52")
    errors = [
        (base.clone(transform=name).fit(x, np.exp(3 * y)).predict(x_test).mean.numpy() / np.exp(3 * truth)).std()
        for name in (None, "log")
    ]
    assert errors[1] < 0.1 * errors[0]
    own = base.clone(transform=(lambda v: -v.log(), lambda z: (-z).exp())).fit(x, np.exp(y))
    assert fgp.scores.coverage(own.predict(x_test), np.exp(truth)) > 0.85
    with pytest.raises(InputError, match="cannot save transform"):
        own.save(tmp_path / "own.fgp")
    with pytest.raises(InputError, match="outside the transform's domain"):
        base.clone(transform="log").fit(x, y)


def test_other_coords_are_interpolated_and_gradients_reach_the_query(curves):
    _, x, y, x_test, _ = curves
    t = np.linspace(0, 1, 24)
    emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-6).fit(x, y, t)
    on_grid = emulator.predict(x_test[:1]).mean[0]
    np.testing.assert_allclose(emulator.predict(x_test[:1], [0.31, 0.02]).mean[0], np.interp([0.31, 0.02], t, on_grid))
    query = torch.tensor(x_test[:1], requires_grad=True)
    assert torch.autograd.gradcheck(lambda q: emulator.predict(q).mean[:, ::8], query, eps=1e-4, atol=1e-4)


def test_discarded_variance_is_added_to_a_truncated_basis(curves):
    _, x, y, x_test, truth = curves
    predicted = fgp.Emulator.flagp(components=1).fit(x, y).predict(x_test)
    assert 0.8 < predicted.variance.mean().sqrt() / fgp.scores.rmse(predicted, truth) < 1.2


def waves(x):
    times = np.linspace(0, 1, 40)
    return (1 + x[:, :1]) * np.exp(-3 * x[:, 1:2] * times) * np.cos((6 + 8 * x[:, 2:]) * times)


@pytest.fixture(scope="module", params=["windows", "truncated"])
def emulator(request):
    x = np.random.default_rng(0).random((90, 3))
    options = {"windows": 3} if request.param == "windows" else {"basis": fgp.bases.PCA(components=4)}
    return fgp.Emulator(kernel="matern52", **options).fit(x, waves(x), coords=np.linspace(0, 1, 40))


def test_new_runs_lie_at_the_mahalanobis_distance_that_the_covariance_claims(emulator):
    x = np.random.default_rng(1).uniform(0.02, 0.98, (150, 3))
    predicted = emulator.predict(x)
    errors = torch.from_numpy(waves(x)) - predicted.mean
    matrices = torch.stack([predicted.covariance().dense(query) for query in range(len(x))])
    torch.testing.assert_close(matrices.diagonal(0, 1, 2), predicted.variance)
    distances = (errors * torch.linalg.solve(matrices, errors)).sum(1) / 40
    assert 0.3 < distances.median() < 2.5
    for contrast in (torch.ones(40), torch.linspace(-1, 1, 40), (-1) ** torch.arange(40)):
        contrast = contrast.double()
        ratios = (errors @ contrast).abs() / (contrast @ matrices @ contrast).sqrt()
        assert (ratios < 2).double().mean() > 0.85 and ratios.median() > 0.05


@pytest.mark.parametrize("joint", [False, True])
def test_samples_have_the_measured_covariance_off_the_grid_too(emulator, joint):
    predicted = emulator.predict([[0.5, 0.3, 0.6], [0.5, 0.3, 0.6001]], coords=[0.1, 0.33, 0.5, 0.9], joint=joint)
    samples = predicted.sample(20_000)
    sd = predicted.sd[0]
    expected = predicted.covariance().dense(0) / sd / sd[:, None]
    torch.testing.assert_close(expected.diagonal(), torch.ones_like(sd))
    torch.testing.assert_close(samples[:, 0].T.corrcoef(), expected, rtol=0, atol=0.08)
    between = samples[:, :, 1].T.corrcoef()[0, 1]
    assert between > 0.5 if joint else between.abs() < 0.08


def test_results_come_back_labelled():
    predicted = prediction()
    dataset, frame = predicted.to_xarray(0.8), predicted.to_pandas(0.8)
    np.testing.assert_array_equal(dataset["high"], predicted.interval(0.8)[1])
    np.testing.assert_array_equal(frame["sd"], predicted.sd.flatten())
