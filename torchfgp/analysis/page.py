"""The report: one HTML file that needs nothing else, with the verdicts first."""

import base64
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from torchfgp._support import atomic_path, listing, progress
from torchfgp._version import VERSION
from torchfgp.analysis._ensemble import Domain, require_emulator
from torchfgp.analysis.holdout import cross_validate
from torchfgp.analysis.learning import LearningCurve
from torchfgp.analysis.plots import checks
from torchfgp.analysis.plots.calibration import plot_calibration
from torchfgp.analysis.plots.canvas import Sheet
from torchfgp.analysis.plots.emulator import plot_basis, plot_ensemble, plot_relevance, relevance
from torchfgp.analysis.plots.posterior import plot_marginals, plot_pairs, plot_traces
from torchfgp.analysis.sensitivity import Sobol
from torchfgp.analysis.validation import Validation
from torchfgp.calibration import Posterior
from torchfgp.emulators.base import has_ability
from torchfgp.errors import FileError, InputError

_DPI = 160
FilePath = str | os.PathLike[str]


class Verdict(NamedTuple):
    """An answer at the top of the page, and the section that backs it."""

    good: bool
    headline: str
    text: str
    caveat: str
    anchor: str


@dataclass
class Picture:
    """A plot that is drawn on the figure it is given."""

    name: str
    caption: str
    plot: Callable[[Sheet], Any]
    png: bytes = b""
    size: tuple[int, int] = (0, 0)  # in CSS pixels

    def render(self) -> None:
        """Draw it."""
        sheet, buffer = Sheet(), io.BytesIO()
        self.plot(sheet)
        sheet.savefig(buffer, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
        self.png, self.size = buffer.getvalue(), (round(105 * sheet.get_figwidth()), round(105 * sheet.get_figheight()))

    @property
    def source(self) -> str:
        """The picture as a data URL."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Section:
    """A heading, and then whichever of these it has: text, a table, and pictures."""

    anchor: str
    heading: str
    text: str = ""
    table: list[list[str]] = field(default_factory=list)
    header: bool = False  # whether the table's first row names its columns of numbers
    pictures: list[Picture] = field(default_factory=list)

    def add(self, name: str, caption: str, plot: Callable[[Sheet], Any]) -> None:
        """Append a picture."""
        self.pictures.append(Picture(name, caption, plot))


def report(
    path: FilePath,
    emulator: Any = None,
    *,
    posterior: Posterior | None = None,
    validation: Validation | None = None,
    sobol: Sobol | None = None,
    learning_curve: LearningCurve | None = None,
    observations: Any = None,
    title: str = "torchfgp report",
    notes: Iterable[str] = (),
    provenance: Mapping[str, Any] | None = None,
    pictures: FilePath | None = None,
    seed: int = 0,
) -> list[Path]:
    """Write one self-contained HTML page. It holds no date, so the same arguments give the same file.

    Args:
        path: The file to write.
        emulator: A fitted emulator; by default each of the posterior's.
        posterior: Adds the verdict on sampling, the parameters, the chains and the calibrated prediction.
        validation: The (first) emulator's validation; by default `cross_validate(emulator, seed=seed)`.
        sobol: Its Sobol indices, to add.
        learning_curve: Its learning curve, to add.
        observations: Measurements to draw over its ensemble; by default the posterior's.
        title: The page's heading.
        notes: Warnings to show under the verdicts.
        provenance: Names and values to list at the end, such as the seed and the files used.
        pictures: A folder in which to write each picture as a PNG file too.
        seed: Decides which runs of a large ensemble are cross-validated.

    Returns:
        The files written, the page first.
    """
    _check(emulator, posterior, validation, sobol, learning_curve)
    if Path(path).is_dir():
        raise FileError(f"{path} is a folder; give the name of the HTML file to write")
    emulators = [emulator] if emulator is not None else posterior.emulators if posterior else []
    measured = (
        posterior.problem._plan.observations if posterior and len(posterior.emulators) == len(emulators) else [None]
    )
    verdicts, sections, notes = [], [], [notes] if isinstance(notes, str) else [str(note) for note in notes]
    for index, own in enumerate(emulators):
        suffix = f"-{index}" if len(emulators) > 1 else ""
        found = validation if validation is not None and not index else cross_validate(own, seed=seed)
        headline = found.headline.replace("The emulator", f"Emulator {index}") if suffix else found.headline
        reasons = found.verdict.removeprefix(found.headline).lstrip(".: ")
        verdicts.append(Verdict(found.good, headline, _sentence(reasons), found.caveat, f"validation{suffix}"))
        shown = measured[index] if observations is None or index else observations
        sections += [_validation(found, None if index else learning_curve, suffix), _emulator(own, shown, suffix)]
    sections += [_sensitivity(sobol)] if sobol else []
    if posterior:
        verdicts.append(_sampling_verdict(posterior))
        sections = _calibration(posterior) + sections if posterior.theta.numel() else sections
        if (
            posterior.theta.numel()
            and not any("piles against" in note for note in notes)
            and (edges := posterior._edges())
        ):
            notes.append(f"The posterior piles against the edge of the ensemble in {listing(edges)}.")
    made = {"torchfgp": VERSION} | dict(provenance or {})
    sections.append(Section("provenance", "How this was made", table=[[str(k), str(v)] for k, v in made.items()]))
    return _write(path, pictures, sections, title=title, verdicts=verdicts, notes=[*map(_sentence, notes)])


def _check(emulator: Any, posterior: Any, validation: Any, sobol: Any, curve: Any) -> None:
    if emulator is None and posterior is None:
        raise InputError("report needs an emulator, or posterior=")
    if emulator is not None:
        require_emulator(emulator)
    for value, kind, name, maker in (
        (posterior, Posterior, "posterior", "calibrate"),
        (validation, Validation, "validation", "cross_validate or validate"),
        (sobol, Sobol, "sobol", "sobol"),
        (curve, LearningCurve, "learning_curve", "learning_curve"),
    ):
        if value is not None:
            checks.require_result(value, kind, name, maker)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] if text.startswith(("the ", "row")) else text


def _write(path: FilePath, folder: FilePath | None, sections: list[Section], **content: Any) -> list[Path]:
    pictures, written = [picture for section in sections for picture in section.pictures], [Path(path)]
    with progress("Drawing", len(pictures)) as bar:
        for picture in pictures:
            picture.render()
            bar.update()
    template = resources.files("torchfgp.analysis").joinpath("report.html").read_text(encoding="utf-8")
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    contents = [jinja.from_string(template).render(sections=sections, **content).encode("utf-8", "replace")]
    if folder is not None:
        written += [Path(folder) / f"{picture.name}.png" for picture in pictures]
        contents += [picture.png for picture in pictures]
    for file, data in zip(written, contents, strict=True):
        with atomic_path(file) as scratch:
            scratch.write_bytes(data)
    return written


def _validation(found: Validation, curve: LearningCurve | None, suffix: str) -> Section:
    section = Section(f"validation{suffix}", f"Validation {suffix[1:]}".strip(), table=found._table())
    section.add(
        f"validation{suffix}",
        "Held-out runs. Predictions should lie on the diagonal, residuals should follow the expected curve, and "
        "coverage should match the level; its band is two standard errors.",
        lambda sheet: checks.plot_validation(found, axes=sheet),
    )
    if found._domain.kind != "scalar":
        caption = "A typical held-out run and the worst one, with their errors below. Rows count from 0."
        section.add(f"held_out{suffix}", caption, lambda sheet: checks.plot_held_out(found, axes=sheet))
    if curve is not None:
        caption = f"Error on {curve.held_out:,} held-out runs as the ensemble grows. {curve.verdict}"
        section.add("learning_curve", caption, lambda sheet: checks.plot_learning_curve(curve, ax=sheet))
    return section


def _emulator(emulator: Any, observations: Any, suffix: str) -> Section:
    summary = str(emulator.summary()) if hasattr(emulator, "summary") else f"options: {emulator!r}"
    table = [re.split(r"\s{2,}|: ", line, maxsplit=1) for line in summary.splitlines()]  # a label, then its value
    text = "What the fit chose. Any scores here are the fit's own estimates, and may differ from the validation's."
    section, kind = Section(f"emulator{suffix}", f"Emulator {suffix[1:]}".strip(), text, table), None
    if not has_ability(emulator, "sites"):
        kind = Domain.of_emulator(emulator).kind
        caption = "The mean of the simulator's runs." if kind == "field" else "The simulator's runs."
        if observations is not None and kind != "field":
            caption += " Measurements far outside them cannot be matched by any inputs in the design."
        section.add(f"ensemble{suffix}", caption, lambda sheet: plot_ensemble(emulator, observations, ax=sheet))
    if kind and hasattr(emulator, "model_") and (emulator.outputs_.basis.count_nonzero(1) > 1).any():
        caption = (
            "The leading basis functions at one standard deviation of their weights, with their shares of variance."
        )
        section.add(
            f"basis{suffix}", caption, lambda sheet: plot_basis(emulator, count=6 if kind == "curve" else 4, axes=sheet)
        )
    if relevance(emulator) is not None and len(emulator.inputs_.low) > 1:
        caption = "How quickly the outputs bend along each input. A strong but straight effect can score low."
        section.add(f"relevance{suffix}", caption, lambda sheet: plot_relevance(emulator, ax=sheet))
    return section


def _sensitivity(indices: Sobol) -> Section:
    text = (
        f"Sobol indices of the emulator's {'transformed ' * indices.transformed}mean, for independent uniform inputs, "
        f"from {indices.samples:,} base points. The errors are Monte Carlo standard errors, without the emulator's own."
    )
    section = Section("sensitivity", "Sensitivity", text, indices._table(), header=True)
    caption = "The share of variance that each input explains alone (first-order) and with its interactions (total)."
    section.add("sobol", caption, lambda sheet: checks.plot_sobol(indices, ax=sheet))
    if indices._domain.kind != "scalar":
        caption = "Total indices of each output; blank where next to nothing varies."
        section.add("sobol_outputs", caption, lambda sheet: checks.plot_sobol_outputs(indices, axes=sheet))
    return section


def _sampling_verdict(posterior: Posterior) -> Verdict:
    sampled = posterior._options["sampler"] not in ("map", "laplace", "svi")
    words = ("Sampling converged", "Sampling did not converge")
    if not sampled:
        words = ("The posterior is approximate", "The approximate posterior cannot be trusted")
    text = _sentence(posterior.verdict.removeprefix("Converged: ").removeprefix("Not converged: "))
    anchor = "provenance" if not posterior.theta.numel() else "sampling" if sampled else "calibration"
    return Verdict(posterior.converged, words[not posterior.converged], text, "", anchor)


def _calibration(posterior: Posterior) -> list[Section]:
    chains, draws, count = posterior.theta.shape
    section = Section("calibration", "Calibration", table=_parameters(posterior), header=True)
    if posterior.fixed:
        section.text = (
            "Held fixed: " + ", ".join(f"{name} = {value:g}" for name, value in posterior.fixed.items()) + "."
        )
    caption = "Each unknown's posterior. Where it follows the dashed prior, the measurements say little about it."
    section.add("marginals", caption, lambda sheet: plot_marginals(posterior, axes=sheet))
    if count > 1 and draws > 1:
        caption = "Pairs of the best-determined parameters, with the regions that hold 50% and 90% of the draws."
        section.add("pairs", caption, lambda sheet: plot_pairs(posterior, axes=sheet))
    for index in range(len(posterior.emulators)):
        section.add(
            "calibration" + f"-{index}" * (len(posterior.emulators) > 1),
            "Above, the calibrated prediction of the real system, without measurement noise. Below, what the "
            "calibrated simulator misses, and the discrepancy if one was fitted. Any bars on measurements are two "
            "standard deviations.",
            partial(_calibrated, posterior, index),
        )
    if posterior.summary().rhat.isnan().all():
        return [section]
    sampling = Section("sampling", "Sampling", f"{chains} chain(s) of {draws:,} draws, after warm-up.")
    caption = "Chains that have converged overlap, and none drifts or sticks."
    sampling.add("traces", caption, lambda sheet: plot_traces(posterior, axes=sheet))
    return [section, sampling]


def _calibrated(posterior: Posterior, index: int, sheet: Sheet) -> None:
    plot_calibration(posterior, emulator=index, axes=sheet)


def _parameters(posterior: Posterior) -> list[list[str]]:
    """The posterior's summary, with enough digits to resolve each standard deviation."""
    rows = [["", "mean", "sd", "2.5%", "median", "97.5%", "R-hat", "ESS"]]
    for name, row in posterior.summary().to_dict().items():
        digits = min(15, 3 + int(math.log10(max(1.0, abs(row["mean"]) / row["sd"])))) if row["sd"] > 0 else 6
        mean, *quantiles = (f"{row[key]:.{digits}g}" for key in ("mean", "low", "median", "high"))
        mixing = ["-", "-"] if math.isnan(row["rhat"]) else [f"{row['rhat']:.3f}", f"{row['ess']:,.0f}"]
        rows.append([name, mean, f"{row['sd']:.3g}", *quantiles, *mixing])
    return rows if posterior.theta.shape[:2].numel() > 1 else [["", "estimate"], *(row[:2] for row in rows[1:])]
