"""What an ensemble's own runs say of any emulator: their noise, its errors when they are held out, and its summary."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp._support import progress
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.runs import Runs
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError

FOLDS = 5
_MOST_SCORED = 200  # runs, by a summary that needs refits
_ROUNDING = 1e-9  # repeats agree if they differ by less than this share of the outputs' sd


class Scores(NamedTuple):
    """Held-out errors, as `Summary` states them."""

    rmse: float
    coverage: float
    rmse_in_units: float  # whereas `rmse` is on the scale of any transform


class RunFold(NamedTuple):
    """Positions among N runs."""

    fitted: np.ndarray
    scored: np.ndarray


class TextSummary(str, Summary):
    """A `Summary` that is a string as well, for the emulators whose summaries once were only that."""

    def __new__(cls, text: str, facts: Summary | None = None) -> Self:
        summary = super().__new__(cls, text)
        vars(summary).update({} if facts is None else vars(facts))
        return summary

    def __init__(self, text: str, facts: Summary | None = None) -> None:
        """Everything is set in `__new__`, as for any string."""

    def __repr__(self) -> str:
        return str(self)


def nan_variance(values: Tensor) -> Tensor:
    """Each column's variance (D,) over the rows that have it; exactly zero for a constant or empty column."""
    shifted = values - values.nan_to_num(-math.inf).amax(0)
    return (shifted - shifted.nanmean(0)).square().nanmean(0).nan_to_num()


def repeat_variance(values: Tensor, site: Tensor) -> tuple[Tensor, int]:
    """Each output's variance (D,) between runs (N, D) at the same site (N,), and how many runs are repeats."""
    _, site, counts = site.unique(return_inverse=True, return_counts=True)
    repeated = counts[site] > 1
    scale = nan_variance(values)
    site = site[repeated].unique(return_inverse=True)[1]
    values = values[repeated]
    totals = values.new_zeros(int((counts > 1).sum()), values.shape[1])
    seen = totals.index_add(0, site, (~values.isnan()).to(values.dtype))
    means = totals.index_add(0, site, values.nan_to_num()) / seen
    variance = (values - means[site]).square().nansum(0) / (seen - 1).clamp_min(0).sum(0).clamp_min(1)
    return torch.where((variance > _ROUNDING**2 * scale) & (scale > 0), variance, 0.0), len(values) - len(totals)


@contextlib.contextmanager
def refitting(what: str) -> Iterator[None]:
    """Hide the warnings that the first fit gave already or that holding runs out causes, and say which refit failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        try:
            yield
        except InputError as error:
            raise InputError(f"cannot refit {what}: {error}") from error


def run_folds(design: Design, site: np.ndarray, count: int, most: int, seed: int) -> list[RunFold]:
    """The design's folds, for runs at its sites (N,). At most `most` runs are scored, and none twice."""
    random = generator(seed, 60)
    split_of = random.permutation(len(design.x)) % len(design.tested)
    candidates = np.flatnonzero(holdout.standing_for_blocks(design)[site])
    wanted = np.isin(np.arange(len(site)), random.permutation(candidates)[:most])
    found = []
    for fold in holdout.folds(design, count, seed):
        left_out = np.isin(site, fold.left_out)
        scored = left_out & wanted & (split_of[site] == fold.split)
        if scored.any():
            found.append(RunFold(np.flatnonzero(~left_out), np.flatnonzero(scored)))
    return found


def folds_in_words(design: Design, count: int) -> str:
    """How `run_folds` holds runs out."""
    return f"{count}-fold, {design.held_out}" if design.has_mates else f"{count}-fold"


def score_by_refits(
    inputs: InputSpace, runs: Runs, transform: Transform | None, predict: Callable[[Tensor, Tensor, Tensor], Prediction]
) -> Scores:
    """Score `predict(x, y, queries)`, which fits and then predicts, by folds; NaN if the runs are too few for that."""
    x, site = runs.x[runs.kept], as_numpy(runs.site[runs.kept])
    folds = run_folds(design_of(inputs, runs), site, FOLDS, _MOST_SCORED, 0)
    found = []
    with progress("Holding runs out (folds)", len(folds)) as bar:
        for fold in folds:
            fitted, scored = fold.fitted.tolist(), fold.scored.tolist()
            try:
                with refitting("a fold"):
                    prediction = predict(x[fitted], runs.y[fitted], x[scored])
            except InputError:
                return Scores(math.nan, math.nan, math.nan)
            parts = (runs.y[scored], prediction.median, *prediction.interval(0.95))
            found.append(torch.stack([part.reshape(len(scored), -1) for part in parts]))
            bar.update()
    truth, median, low, high = torch.cat(found, 1)
    errors = truth - median
    scaled = errors if transform is None else transform.forward(truth) - transform.forward(median)
    return Scores(root_mean_square(scaled), float(interval_coverage((low, high), truth)), root_mean_square(errors))


def root_mean_square(values: Tensor) -> float:
    """Over the values that are not NaN."""
    return float(values.square().nanmean().sqrt())


def interval_coverage(interval: tuple[Tensor, Tensor], truth: Tensor) -> Tensor:
    """The share of the truth (T, D) inside its intervals. Gaps, and constants that are known, do not count."""
    low, high = interval
    counted = ~truth.isnan() & ((low < high) | ~torch.isclose(truth, low, rtol=1e-12, atol=0))
    return ((low <= truth) & (truth <= high))[counted].double().mean().nan_to_num(1.0)


def describe(design: Design | None, outputs: OutputSpace, runs: Runs, scores: Scores, **model: Any) -> Summary:
    """A summary of an ensemble and of held-out scores, with the fields in `model` that only a GP on a basis has."""
    present = ~runs.y.isnan().all(0)
    values = (runs.y if outputs.transform is None else outputs.transform.forward(runs.y))[:, present]
    facts: dict[str, Any] = {
        "runs": len(runs.x),
        "distinct_runs": int(runs.site.max()) + 1,
        "failed_rows": runs.failed_rows,
        "partial_runs": int(values.isnan().any(1).sum()),
        "shape": outputs.shape,
        "weights": len(outputs.basis),
        "explained": 1.0,
        "grouping": "separate",
        "kernels": [],
        "nuggets": [],
        "neighbors": None,
        "tried": {},
        "relevance": {},
        "bends": {},
        "rmse": scores.rmse,
        "output_sd": float(nan_variance(values).mean().sqrt()),
        "noise_sd": float(repeat_variance(values, runs.site[runs.kept])[0].mean().sqrt()),
        "coverage": scores.coverage,
        "rmse_in_units": scores.rmse_in_units,
    }
    if design is not None:
        facts |= {"design": design.found, "held_out": design.held_out}
    if outputs.transform is not None:
        choice = outputs.transform.choice
        facts["transform"] = choice if isinstance(choice, str) else "transformed"
        facts["output_sd_in_units"] = float(nan_variance(runs.y[:, present]).mean().sqrt())
    facts |= model
    if design is not None and design.by_level:
        facts["held_out"] += ", which overstates the error between levels"
    return Summary(**facts)


def with_text(summary: Summary, lines: list[str]) -> TextSummary:
    """A summary that prints as some `lines` on the method, and then its scores."""
    if summary.design:
        lines = [*lines, f"Design: {summary.design}"]
    if math.isnan(summary.rmse):
        return TextSummary("\n".join([*lines, "Held out: nothing, since the runs are too few"]), summary)
    scores = [
        f"Held out: {summary.held_out}",
        f"Held-out RMSE: {summary.rmse:.3g}, against an output sd of {summary.output_sd:.3g}",
        f"95% intervals: cover {summary.coverage:.1%}",
    ]
    if summary.noise_sd:
        scores.append(f"Simulator noise: sd {summary.noise_sd:.3g}")
    return TextSummary("\n".join(lines + scores), summary)
