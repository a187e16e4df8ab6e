"""The self-test: calibrate to held-out runs, and widen the emulator's error until they are covered.

Each run is calibrated to with the emulator linearised about its own inputs and a normal in place of the prior. The
posterior, and the chance over the measurement noise that it covers the run, are then closed forms.

Letters: H runs, P parameters, U distinct points, K coordinates, F factors.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from torchfgp._checks import as_numpy
from torchfgp.calibration.likelihood.held_out import MOST_COORDINATES, PARTS, ErrorLibrary
from torchfgp.calibration.likelihood.response import Claim
from torchfgp.calibration.likelihood.term import Widening
from torchfgp.ensemble.inputs import InputSpace

LEVEL = 0.9
MOST_TESTED = 128
_ENOUGH = LEVEL - 0.005  # where the noise or the prior decides, coverage only tends to the level
_ENOUGH_FOR_EACH = 0.83  # no parameter may be left far behind the average
_FAILED_FOR_ONE = 0.7  # one parameter covered less often than this fails the test, whatever the average
_FACTORS = 2 ** np.arange(-0.5, 12.1, 0.5)
_WHOLE_FACTORS = 2.0 ** np.arange(1, 13)  # on the correlated and the white error together; each needs a new `_reduce`
_MOST_SLOPES = 2**23


class NormalPrior(NamedTuple):
    """A normal that stands in for the prior of the P inputs that have slopes."""

    columns: list[int]  # among the emulator's inputs
    mean: np.ndarray  # (P,)
    precision: np.ndarray  # (P, P)


def normal_prior(inputs: InputSpace, columns: list[int], draws: np.ndarray) -> NormalPrior:
    """From prior draws (draws, T) of some inputs, without those that are held or categorical."""
    low, high, categorical = (as_numpy(part)[columns] for part in (inputs.low, inputs.high, inputs.categorical))
    draws = draws.clip(low, high)
    free = np.flatnonzero((np.ptp(draws, axis=0) > 0) & ~categorical.astype(bool))
    draws = draws[:, free]
    return NormalPrior([columns[index] for index in free], draws.mean(0), precision_of(draws))


def precision_of(draws: np.ndarray) -> np.ndarray:
    """(P, P) the inverse covariance of (draws, P) values in any units."""
    sd = draws.std(0) + 1e-300
    standard = (draws - draws.mean(0)) / sd
    return np.linalg.inv(standard.T @ standard / len(draws) + 1e-9 * np.eye(len(sd))) / np.outer(sd, sd)


class Recovery(NamedTuple):
    """Linearised posteriors of H held-out runs, each (F, H, P)."""

    shift: np.ndarray  # of the posterior mean by the emulator's error
    shrinkage: np.ndarray  # and by the prior
    noise_sd: np.ndarray  # of the posterior mean over the measurement noise
    prior_sd: np.ndarray  # and over truths from the prior
    sd: np.ndarray  # of the posterior

    def coverage(self, level: float = LEVEL) -> np.ndarray:
        """(F, P) the chance that an interval holds the truth."""
        reach = special.ndtri(0.5 + level / 2) * self.sd
        scatter = np.hypot(self.noise_sd, self.prior_sd) + 1e-300
        return (special.ndtr((reach - self.shift) / scatter) - special.ndtr((-reach - self.shift) / scatter)).mean(1)


class _Reduced(NamedTuple):
    """All that is needed of each run's P slopes and, after them, its error, in units of the white sd."""

    products: np.ndarray  # (H, P + 1, P + 1) with one another
    along: np.ndarray  # (H, P + 1, K) with the axes of the emulator's error, each times the root of its variance
    values: np.ndarray  # (H, K) those variances
    from_noise: np.ndarray  # (H,) the share of the white variance that is measurement noise


def _reduce(
    library: ErrorLibrary, part: int, rows: np.ndarray, slopes: np.ndarray, noise: np.ndarray, white_factor: float
) -> _Reduced:
    """Some runs of one part, with slopes (H, P, U), under a covariance that the other parts give."""
    runs = library.runs
    assert runs is not None
    claim, latent = (Claim(each.weights[rows], each.white[rows]) for each in (runs.claim, runs.latent))
    found = library.covariances(runs.x[None, rows], claim, latent, without=part)
    covariance = found.shared + found.own
    jitter = 1e-12 * np.einsum("hkk->h", covariance) + 1e-300
    root = np.linalg.cholesky(covariance + jitter[:, None, None] * np.eye(len(found.frame)))
    white = noise + white_factor * (found.white + found.own_white) + 1e-10 * library.scale**2  # (H, U)
    grams = np.stack([(found.frame / each) @ found.frame.T for each in white])
    values, axes = np.linalg.eigh(root.swapaxes(1, 2) @ grams @ root)

    vectors = np.concatenate([slopes, runs.errors[rows, None]], 1)
    weighted = vectors / white[:, None]
    along = weighted @ found.frame.T @ root @ axes
    sensitivity = (weighted * vectors)[:, :-1].sum(1) + 1e-300
    from_noise = (sensitivity * noise / white).sum(1) / sensitivity.sum(1)
    padding = MOST_COORDINATES - len(found.frame)  # the parts' frames may differ in size
    along = np.pad(along, ((0, 0), (0, 0), (0, padding)))
    return _Reduced(
        weighted @ vectors.swapaxes(1, 2), along, np.pad(values.clip(0), ((0, 0), (0, padding))), from_noise
    )


class StandIns:
    """Held-out runs as measurements, with the precision that all the experiments together have at each point.

    Args:
        library: The emulator's errors, with held-out runs.
        prior: The parameters.
        noise: (U,) the variance of the measurement noise.

    Attributes:
        truth: (H, P) the runs' own parameters.
    """

    def __init__(self, library: ErrorLibrary, prior: NormalPrior, noise: np.ndarray) -> None:
        runs = library.runs
        assert runs is not None
        self.prior = prior
        most = min(MOST_TESTED, max(4 * PARTS, _MOST_SLOPES // (len(noise) * len(prior.columns))))
        tested = np.unique(np.linspace(0, len(runs.x) - 1, most).astype(int))
        slopes = np.zeros((len(tested), len(prior.columns), len(noise)))
        for fold, rows in runs.folds:
            if (mine := np.isin(tested, rows)).any():
                slopes[mine] = fold.slopes(runs.x[tested[mine]], prior.columns)
        members = [library.part_of[tested] == part for part in range(PARTS)]
        self._parts = [
            partial(_reduce, library, part, tested[at], slopes[at], noise)
            for part, at in enumerate(members)
            if at.any()
        ]
        self._reduced: dict[float, _Reduced] = {}
        self.truth = runs.x[np.concatenate([tested[at] for at in members])][:, prior.columns]

    def _reduced_with(self, white_factor: float) -> _Reduced:
        """All the parts' runs, reduced once for each factor on the white error's variance."""
        if white_factor not in self._reduced:
            parts = [reduce(white_factor) for reduce in self._parts]
            self._reduced[white_factor] = _Reduced(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        return self._reduced[white_factor]

    def recover(self, factors: np.ndarray, white_factor: float = 1.0) -> Recovery:
        """The runs' posteriors, with the emulator's error widened.

        Args:
            factors: (F,) multiples of the correlated error's variance, each of which gives its own posteriors.
            white_factor: The multiple of the white error's variance in all of them.
        """
        products, along, values, from_noise = self._reduced_with(white_factor)
        precision = self.prior.precision
        gain = factors[:, None, None] / (1 + factors[:, None, None] * values)  # (F, H, K)
        solved = products - (along * gain[:, :, None]) @ along.swapaxes(1, 2)
        solved_twice = products - (along * (gain * (2 - gain * values))[:, :, None]) @ along.swapaxes(1, 2)
        covariance = np.linalg.inv(solved[..., :-1, :-1] + precision)
        scatter = from_noise[:, None, None] * solved_twice[..., :-1, :-1]  # of the score, over the noise

        def sd(matrices: np.ndarray) -> np.ndarray:
            return np.sqrt(np.einsum("fhpp->fhp", matrices).clip(0))

        return Recovery(
            shift=(covariance @ solved[..., :-1, -1:])[..., 0],
            shrinkage=(covariance @ ((self.prior.mean - self.truth) @ precision)[..., None])[..., 0],
            noise_sd=sd(covariance @ scatter @ covariance),
            prior_sd=sd(covariance @ precision @ covariance),
            sd=sd(covariance),
        )

    def widening(self, margin: float = 1.0) -> Widening:
        """The least factor, if any is needed, under which the runs are covered.

        Args:
            margin: A further factor, for errors that the test cannot see. Without one, only a clear failure widens.
        """
        coverage = self.recover(_FACTORS).coverage()
        slack = 0.0 if margin > 1 else np.sqrt(LEVEL * (1 - LEVEL) / len(self.truth))
        covered = _is_enough(coverage, slack)
        # If no factor is enough, one that does nearly as well as the best keeps the posterior from being the prior.
        usable = covered if covered.any() else coverage.mean(1) >= coverage.mean(1).max() - 0.01
        factor = max(1.0, round(float(_FACTORS[usable.argmax()]) * margin, 6))
        before, after = self.recover(np.array([1.0, factor])).coverage()  # each (P,)
        passes = bool(after.mean() >= _ENOUGH_FOR_EACH and after.min() >= _FAILED_FOR_ONE)
        found = Widening(len(self.truth), factor, float(before.mean()), float(after.mean()), passes)
        return found if passes else self._with_white_widened(found, slack)

    def _with_white_widened(self, failed: Widening, slack: float) -> Widening:
        """The least factor on the whole error that covers the runs, or else `failed`.

        A large field can mislead through the many directions in which its error is taken as white.
        """
        for factor in _WHOLE_FACTORS.tolist():
            coverage = self.recover(np.array([factor]), white_factor=factor).coverage()
            if _is_enough(coverage, slack).item():
                after = float(coverage.mean())
                return Widening(failed.runs, factor, failed.coverage_before, after, white_factor=factor)
        return failed


def _is_enough(coverage: np.ndarray, slack: float) -> np.ndarray:
    """(F,) whether each row of (F, P) coverages passes."""
    return (coverage.mean(1) >= _ENOUGH - slack) & (coverage.min(1) >= _ENOUGH_FOR_EACH - slack)
