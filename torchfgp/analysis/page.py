"""The report: one HTML file that needs nothing else, with the verdicts first."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from torchfgp._types import FilePath
from torchfgp._version import VERSION
from torchfgp.analysis import sections
from torchfgp.analysis.holdout import cross_validate
from torchfgp.analysis.layout import Banner, Section, Table, write_page
from torchfgp.analysis.learning import LearningCurve
from torchfgp.analysis.plots.canvas import require_result
from torchfgp.analysis.plots.measurements import Measurements
from torchfgp.analysis.sensitivity import Sobol
from torchfgp.analysis.validation import Validation
from torchfgp.calibration import Posterior
from torchfgp.calibration.recovery import SelfTest
from torchfgp.emulators.adapter import Adapter, EmulatorLike, as_emulator, needs_bounds
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.errors import FileError, InputError


def report(
    path: FilePath,
    emulator: EmulatorLike | None = None,
    *,
    posterior: Posterior | None = None,
    validation: Validation | None = None,
    sobol: Sobol | None = None,
    learning_curve: LearningCurve | None = None,
    observations: Measurements = None,
    title: str = "torchfgp report",
    notes: Iterable[str] = (),
    provenance: Mapping[str, object] | None = None,
    pictures: FilePath | None = None,
    seed: int = 0,
    command: str | None = None,
    self_test: SelfTest | None = None,
) -> list[Path]:
    """Write one self-contained HTML page. It holds no date, so the same arguments give the same file.

    Args:
        path: The file to write.
        emulator: A fitted emulator, or a model or function as for `as_emulator`; by default each of the posterior's.
        posterior: Adds its three verdicts, the parameters, the chains and the calibrated prediction.
        validation: The (first) emulator's validation; by default `cross_validate(emulator, seed=seed)`, if it has runs.
        sobol: Its Sobol indices, to add.
        learning_curve: Its learning curve, to add.
        observations: Measurements to draw over its ensemble; by default the posterior's.
        title: The page's heading.
        notes: Warnings to show under the verdicts.
        provenance: Names and values to list at the end, such as the seed and the files used.
        pictures: A folder in which to write each picture as a PNG file too.
        seed: Decides which runs of a large ensemble are cross-validated.
        command: The command or script that made these results, to list at the end.
        self_test: A self-test of calibration, to add.

    Returns:
        The files written, the page first.

    Example:
        >>> report("report.html", posterior=posterior, sobol=sobol(emulator))
    """
    for value, kind, name, maker in (
        (posterior, Posterior, "posterior", "calibrate"),
        (validation, Validation, "validation", "cross_validate or validate"),
        (sobol, Sobol, "sobol", "sobol"),
        (learning_curve, LearningCurve, "learning_curve", "learning_curve"),
        (self_test, SelfTest, "self_test", "self_test"),
    ):
        if value is not None:
            require_result(value, kind, name, maker)
    if Path(path).is_dir():
        raise FileError(f"{path} is a folder; give the name of the HTML file to write")
    emulators = _read_emulators(emulator, posterior, validation)
    measured: list[Measurements] = [None] * len(emulators)
    if posterior and len(posterior.emulators) == len(emulators):
        measured = list(posterior.problem._plan.observations)
    if observations is not None:
        measured[0] = observations

    banners, parts = [], []
    cautions = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    for index, own in enumerate(emulators):
        number = index if len(emulators) > 1 else None
        found = validation if index == 0 else None
        if found is None and (has_ability(own, "ensemble") or has_ability(own, "sites")):
            found = cross_validate(own, seed=seed)
        if found is not None:
            banners.append(_on_emulator(found, number))
            parts.append(sections.of_validation(found, None if index else learning_curve, number))
        parts.append(sections.of_emulator(own, measured[index], number))
        cautions += own.caveats() + _suspects(own)
    if sobol:
        parts.append(sections.of_sobol(sobol))
    if self_test:
        parts.append(sections.of_self_test(self_test))
    if posterior:
        drawn = sections.of_posterior(posterior) if posterior.theta.numel() else []
        parts = drawn + parts
        banners += _on_posterior(posterior, [section.anchor for section in drawn])
        cautions += posterior.cautions
    parts.append(_provenance(emulators, posterior, command, provenance or {}))
    return write_page(path, pictures, title, banners, list(dict.fromkeys(map(_sentence, cautions))), parts)


def _read_emulators(
    emulator: EmulatorLike | None, posterior: Posterior | None, validation: Validation | None
) -> list[BaseEmulator]:
    """The emulators to report on. A model without bounds takes its inputs from the results that come with it."""
    if emulator is not None and needs_bounds(emulator) and validation is not None and validation._inputs is not None:
        return [Adapter(emulator, validation._inputs, validation.x)]
    if posterior is not None and (emulator is None or needs_bounds(emulator)):
        return posterior.emulators
    if emulator is None:
        raise InputError("report needs an emulator, or posterior=")
    return [as_emulator(emulator)]


def _sentence(text: str) -> str:
    """A warning with a capital, unless it may start with a name from the user's code."""
    return text[:1].upper() + text[1:] if text.split(" ")[0] in ("the", "row(s)", "run(s)") else text


def _suspects(emulator: BaseEmulator) -> list[str]:
    """A warning that names the runs that the fit found unlike all the others, if it found any."""
    rows = emulator.summary().suspect_rows if has_ability(emulator, "weights") else []
    if not rows:
        return []
    named = emulator.runs_.name_rows(rows)
    return [f"{named} may be corrupt; if so, set their outputs to NaN, or give their code as missing=, and fit again"]


def _on_emulator(found: Validation, number: int | None) -> Banner:
    headline = f"{'The emulator' if number is None else f'Emulator {number}'} {found._judgement}"
    return Banner(found.good, headline, found._reasons, found.caveat, f"validation{sections.suffix(number)}")


def _on_posterior(posterior: Posterior, anchors: list[str]) -> list[Banner]:
    """The three verdicts. That more runs would help is advice, and so is shown as neither good nor bad."""
    verdicts = posterior.verdicts
    banners = []
    for verdict in verdicts:
        good = None if verdict is verdicts.limit and not verdict.good else verdict.good
        anchor = "provenance" if not anchors else anchors[-1] if verdict is verdicts.sampling else anchors[0]
        text = " ".join([*verdict.findings, *verdict.advice])
        banners.append(Banner(good, f"{verdict.question} {verdict.headline}", text, "", anchor))
    return banners


def _provenance(
    emulators: list[BaseEmulator], posterior: Posterior | None, command: str | None, given: Mapping[str, object]
) -> Section:
    rows = [] if command is None else [["command", command]]
    rows += [["emulator", repr(emulator)] for emulator in emulators]
    rows += [[name, text] for name, text in (posterior.assumptions() if posterior else {}).items()]
    rows += [[str(name), str(value)] for name, value in {"torchfgp": VERSION, **given}.items()]
    return Section("provenance", "How this was made", tables=[Table(rows)])
