"""What the report says and shows of a validation, an emulator, Sobol indices, a self-test and a posterior."""

import math
import re
from functools import partial

import numpy as np

from torchfgp.analysis.domain import Domain
from torchfgp.analysis.layout import Section, Table
from torchfgp.analysis.learning import LearningCurve
from torchfgp.analysis.plots.calibration import View, plot_calibration
from torchfgp.analysis.plots.canvas import Sheet, evenly
from torchfgp.analysis.plots.checks import plot_held_out, plot_learning_curve, plot_validation
from torchfgp.analysis.plots.emulator import plot_basis, plot_ensemble, plot_relevance, relevance
from torchfgp.analysis.plots.measurements import Measurements
from torchfgp.analysis.plots.posterior import plot_marginals, plot_pairs, plot_traces
from torchfgp.analysis.plots.recovery import plot_self_test
from torchfgp.analysis.plots.sensitivity import plot_sobol, plot_sobol_outputs
from torchfgp.analysis.sensitivity import Sobol
from torchfgp.analysis.validation import Validation
from torchfgp.calibration import Posterior
from torchfgp.calibration.recovery import SelfTest
from torchfgp.emulators.base import BaseEmulator, has_ability

_MOST_CALIBRATION_PICTURES = 4  # for each emulator
_MOST_LEVELS = 40  # in a table


def _numbered(anchor: str, heading: str, number: int | None, text: str = "") -> Section:
    """A section of which each of several emulators has its own."""
    return Section(anchor + suffix(number), heading if number is None else f"{heading} {number}", text)


def suffix(number: int | None) -> str:
    """What ends the names of one emulator's anchors and pictures; nothing if it is the only one."""
    return "" if number is None else f"-{number}"


def of_validation(found: Validation, curve: LearningCurve | None, number: int | None) -> Section:
    """The scores, overall and at each level of a categorical input, and their plots."""
    section = _numbered("validation", "Validation", number)
    section.tables.append(Table(found._table()))
    if found._levels:
        worst = sorted(found._levels, key=lambda one: -one.rmse)[:_MOST_LEVELS]
        heading = "level" if len(worst) == len(found._levels) else f"the {len(worst)} worst levels"
        rows = [
            [one.name, f"{one.runs:,}", f"{one.rmse:.3g}", "-" if math.isnan(one.coverage) else f"{one.coverage:.0%}"]
            for one in found._levels
            if one in worst
        ]
        section.tables.append(Table([[heading, "runs", "RMSE", "coverage"], *rows], header=True))
    caption = (
        "Held-out runs. Predictions should lie on the diagonal, residuals should follow the expected curve, and "
        "coverage should match the level; its band is two standard errors."
    )
    section.add(f"validation{suffix(number)}", caption, lambda sheet: plot_validation(found, axes=sheet))
    if found._domain.kind != "scalar":
        caption = "A typical held-out run and the worst one, with their errors (simulator minus emulator) below."
        caption += "" if found.ids else " Rows count from 0."
        section.add(f"held_out{suffix(number)}", caption, lambda sheet: plot_held_out(found, axes=sheet))
    if curve is not None:
        caption = f"Error on {curve.held_out:,} held-out runs as the ensemble grows. {curve.verdict}"
        section.add("learning_curve", caption, lambda sheet: plot_learning_curve(curve, ax=sheet))
    return section


def of_emulator(emulator: BaseEmulator, observations: Measurements, number: int | None) -> Section:
    """The summary, the runs, the basis and the inputs' relevance, as far as the emulator has them."""
    inputs = emulator.inputs_
    if not (has_ability(emulator, "ensemble") or has_ability(emulator, "sites")):
        section = _numbered("emulator", "Model", number, f"{emulator!r}, over these inputs.")
        rows = []
        for column, title in enumerate(inputs.titles):
            levels = inputs.levels[column]
            span = f"{inputs.low[column]:g} to {inputs.high[column]:g}"
            rows.append([title, span if levels is None else ", ".join(map(str, levels.labels))])
        section.tables.append(Table(rows))
        return section
    text = "What the fit chose. Any scores here are the fit's own estimates, and may differ from the validation's."
    section = _numbered("emulator", "Emulator", number, text)
    lines = str(emulator.summary()).splitlines()
    section.tables.append(Table([re.split(r"\s{2,}|: ", line, maxsplit=1) for line in lines]))  # a label, its value
    kind = Domain.of_emulator(emulator).kind
    if has_ability(emulator, "ensemble"):
        caption = "The mean of the simulator's runs." if kind == "field" else "The simulator's runs."
        if observations is not None and kind != "field":
            caption += " Measurements far outside them cannot be matched by any inputs in the design."
        section.add(f"ensemble{suffix(number)}", caption, lambda sheet: plot_ensemble(emulator, observations, ax=sheet))
    if has_ability(emulator, "weights") and (emulator.outputs_.basis.count_nonzero(1) > 1).any():
        caption = "The leading basis functions at one sd of their weights, with their shares of variance."
        count = 6 if kind == "curve" else 4
        section.add(f"basis{suffix(number)}", caption, lambda sheet: plot_basis(emulator, count=count, axes=sheet))
    if len(inputs.low) > 1 and relevance(emulator) is not None:
        caption = "How quickly the outputs bend along each input. A strong but straight effect can score low."
        section.add(f"relevance{suffix(number)}", caption, lambda sheet: plot_relevance(emulator, ax=sheet))
    return section


def of_sobol(indices: Sobol) -> Section:
    """The indices, aggregated and along the outputs."""
    text = (
        f"Sobol indices of the emulator's {'transformed ' * indices.transformed}mean, for independent uniform inputs, "
        f"from {indices.samples:,} base points. The errors are Monte Carlo standard errors, without the emulator's own."
    )
    section = Section("sensitivity", "Sensitivity", f"{text} {indices.caveat}", [Table(indices._table(), header=True)])
    caption = "The share of variance that each input explains alone (first-order) and with its interactions (total)."
    section.add("sobol", caption, lambda sheet: plot_sobol(indices, ax=sheet))
    if indices._domain.kind != "scalar":
        caption = "Total indices of each output; blank where next to nothing varies."
        section.add("sobol_outputs", caption, lambda sheet: plot_sobol_outputs(indices, axes=sheet))
    return section


def of_self_test(result: SelfTest) -> Section:
    """What the measurements can determine, judged on held-out runs."""
    header = ["", "prior sd", "expected sd", "with a perfect emulator", f"{100 * result.level:.4g}% intervals hold"]
    sds = zip(result.prior_sd.tolist(), result.expected_sd.tolist(), result.perfect_sd.tolist(), strict=True)
    rows = [
        [name, *(f"{sd:.3g}" for sd in three), f"{share:.0%}"]
        for name, three, share in zip(result.names, sds, result.coverage.tolist(), strict=True)
    ]
    text = f"Runs that the emulator has not seen stood in for the measurements. {result.widening}"
    section = Section("self-test", "Self-test", text, [Table([header, *rows], header=True)])
    if result.names:
        caption = "A parameter that the measurements determine follows the diagonal."
        section.add("self_test", caption, lambda sheet: plot_self_test(result, axes=sheet))
    return section


def of_posterior(posterior: Posterior) -> list[Section]:
    """The calibration, and the chains if there are any."""
    chains, draws, count = posterior.theta.shape
    section = Section("calibration", "Calibration", tables=_parameters(posterior))
    caption = "Each unknown's posterior. Where it follows the dashed prior, the measurements say little about it."
    section.add("marginals", caption, lambda sheet: plot_marginals(posterior, axes=sheet))
    if count > 1 and draws > 1:
        caption = "Pairs of the best-determined parameters, with the regions that hold 50% and 90% of the draws."
        section.add("pairs", caption, lambda sheet: plot_pairs(posterior, axes=sheet))
    for index in range(len(posterior.emulators)):
        _add_experiments(section, View(posterior, index), suffix(index if len(posterior.emulators) > 1 else None))
    if posterior.summary().rhat.isnan().all():
        return [section]
    sampling = Section("sampling", "Sampling", f"{chains} chain(s) of {draws:,} draws, after warm-up.")
    caption = "Chains that have converged overlap, and none drifts or sticks."
    sampling.add("traces", caption, lambda sheet: plot_traces(posterior, axes=sheet))
    return [section, sampling]


def _add_experiments(section: Section, view: View, ending: str) -> None:
    """Pictures of one emulator's experiments beside the calibrated model, with a count of any that are left out."""
    total = sum(map(len, view.settings))
    is_scalar = view.domain.kind == "scalar"
    most = len(view.settings) if is_scalar else _MOST_CALIBRATION_PICTURES * view.columns
    chosen = evenly(len(view.settings), most).tolist()
    pages = 1 if is_scalar else math.ceil(len(chosen) / view.columns)
    shown = sum(len(view.settings[index]) for index in chosen)
    count = f"All {total:,} experiments are drawn. " if total > 1 else ""
    if shown < total:
        count = f"{shown:,} of the {total:,} experiments are drawn, and {total - shown:,} are not. "
    caption = (
        f"{count}Above, the calibrated prediction of the real system, without measurement noise. Below, what the "
        "calibrated simulator misses, and the discrepancy if one was fitted."
    )
    caption += " Grey has no value." if view.domain.kind == "field" else " Any bars on measurements are two sds."
    for page, part in enumerate(np.array_split(chosen, pages)):
        settings = part.tolist()
        name = ending + (f"_{page + 1}" if page else "")
        images = [index for index in settings if any(one.is_image(view.domain) for one in view.settings[index])]
        if view.domain.kind == "field" and images:
            replicated = any(len(view.settings[index]) > 1 for index in images)
            text = "Measured maps, averaged over the experiments at each setting." if replicated else "As measured."
            section.add(f"measured{name}", text, partial(view.measured_images, images))
        section.add(
            f"calibration{name}", "Further settings." if page else caption, partial(_calibrated, view, settings)
        )


def _calibrated(view: View, settings: list[int], sheet: Sheet) -> None:
    plot_calibration(view.posterior, settings=settings, emulator=view.index, axes=sheet)


def _parameters(posterior: Posterior) -> list[Table]:
    """The posterior's summary, with enough digits to resolve each standard deviation, and the levels' probabilities."""
    levels = posterior.levels
    rows = [["", "mean", "sd", "2.5%", "median", "97.5%", "R-hat", "ESS"]]
    for name, row in posterior.summary().to_dict().items():
        if name in levels:
            continue
        digits = min(15, 3 + int(math.log10(max(1.0, abs(row["mean"]) / row["sd"])))) if row["sd"] > 0 else 6
        mean, *quantiles = (f"{row[key]:.{digits}g}" for key in ("mean", "low", "median", "high"))
        mixing = ["-", "-"] if math.isnan(row["rhat"]) else [f"{row['rhat']:.3f}", f"{row['ess']:,.0f}"]
        rows.append([name, mean, f"{row['sd']:.3g}", *quantiles, *mixing])
    if posterior.theta.shape[:2].numel() == 1:
        rows = [["", "estimate"], *(row[:2] for row in rows[1:])]
    shares = [[f"{name} = {level}", f"{share:.1%}"] for name in levels for level, share in levels[name].items()]
    tables = [Table(rows, header=True), Table([["", "probability"], *shares], header=True)]
    return [table for table in tables if len(table.rows) > 1]
