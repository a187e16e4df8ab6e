"""The third verdict: what limits the answer, and so what would sharpen it?"""

import math

import numpy as np

from torchfgp._support import listing
from torchfgp.calibration.problem import Problem
from torchfgp.calibration.verdicts import Limit, LimitVerdict, sentence

QUESTION = "What limits the answer?"
_WORTHWHILE = math.sqrt(2)  # the narrowing at which the emulator adds as much variance as everything else
_UNDETERMINED = 0.8  # a parameter's posterior standard deviation over its prior's
_DECIDED = 0.95  # the probability of one level
_NAMED = 3

_HEADLINES: dict[Limit, str] = {
    "noise": "The measurements' noise",
    "emulator": "The emulator's error",
    "discrepancy": "The discrepancy",
    "prior": "The measurements say little about the parameters",
}
_ADVICE: dict[Limit, str] = {
    "noise": "Only more or better measurements can narrow it much.",
    "emulator": "Add runs where the posterior lies: suggest(emulator, integration=posterior) chooses them.",
    "discrepancy": "A narrower basis or a tighter prior for the discrepancy would narrow it, if you can defend one.",
    "prior": "Measure outputs that depend on them; analysis.sobol shows which do.",
}


def assess_limit(problem: Problem, values: np.ndarray, widths: np.ndarray) -> LimitVerdict:
    """Judge (Q, P + K) posterior draws, given each parameter's (P,) posterior width as a share of its prior's."""
    if not len(values):
        return LimitVerdict(QUESTION, None, "Not judged", ["There are no draws."], [], "unknown", {})
    budget = problem._error_budget(values)
    narrowing = dict(zip(problem.names, np.maximum(1 / budget.narrowing, 1.0).tolist(), strict=True))
    gaining = sorted((name for name in narrowing if narrowing[name] >= _WORTHWHILE), key=lambda name: -narrowing[name])
    undetermined = [name for name, width in zip(problem.names, widths, strict=True) if width > _UNDETERMINED]
    # A level has no derivative, so there the emulator is judged by its share of the variance.
    open_levels = _undecided(problem, values) if budget.emulator_share > 0.5 else []

    by: Limit = "noise"
    if gaining or open_levels:
        by = "emulator"
    elif len(undetermined) == len(problem.names):
        by = "prior"
    elif _discrepancy_outweighs_noise(problem, values):
        by = "discrepancy"

    findings = []
    if gaining:
        gains = [f"{name} {narrowing[name]:,.1f} times" for name in gaining]
        findings.append(f"A perfect emulator would narrow {listing(gains, _NAMED)}.")
    if open_levels:
        findings.append(f"Its error exceeds the noise, and {listing(open_levels)} is undecided.")
    if by != "emulator":
        most = 1 - 1 / max(narrowing.values())
        findings.append(f"A perfect emulator would narrow no parameter by more than {math.ceil(100 * most) or 1}%.")
    if undetermined:
        findings.append(f"About as wide as the prior: {listing(undetermined)}.")
    findings += [sentence(clause) for clause in _self_tests(problem)]
    return LimitVerdict(QUESTION, by != "emulator", _HEADLINES[by], findings, [_ADVICE[by]], by, narrowing)


def failed_self_tests(problem: Problem) -> list[str]:
    """A clause with its remedy for each emulator whose held-out runs no widening could cover."""
    return [f"{clause.removesuffix('.')}; add runs" for clause in _self_tests(problem, failed_only=True)]


def _self_tests(problem: Problem, failed_only: bool = False) -> list[str]:
    clauses = []
    for index, widening in enumerate(problem.widenings):
        if widening is not None and not (failed_only and widening.covered):
            text = str(widening)
            prefix = f"for emulator {index}, " if len(problem.widenings) > 1 else ""
            clauses.append(prefix + text[:1].lower() + text[1:])
    return clauses


def _undecided(problem: Problem, values: np.ndarray) -> list[str]:
    """The discrete parameters of which no one level holds nearly all the draws."""
    columns = {name: values[:, problem.names.index(name)] for name in problem._prior.discrete}
    counts = {name: np.unique(column, return_counts=True)[1] for name, column in columns.items()}
    return [name for name, count in counts.items() if count.max() < _DECIDED * len(values)]


def _discrepancy_outweighs_noise(problem: Problem, values: np.ndarray) -> bool:
    """Whether a discrepancy's prior variance exceeds the noise's at most of the measured values."""
    if all(choice is None for choice in problem._plan.discrepancies):
        return False
    larger = [(r.sd**2 - r.emulator_sd**2 > 2 * r.noise_sd**2).ravel() for r in problem._residuals(values)]
    return bool(np.concatenate(larger).mean() > 0.5)
