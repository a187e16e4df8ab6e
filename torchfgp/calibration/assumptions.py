"""What went into a posterior, in words, for a report."""

from typing import Any

import numpy as np

from torchfgp._support import listing
from torchfgp.calibration.discrepancy import read_discrepancy
from torchfgp.calibration.likelihood.measurements import Measurements, joined
from torchfgp.calibration.likelihood.noise import StudentT
from torchfgp.calibration.parameter_priors import held_labels, level_labels
from torchfgp.calibration.priors import Discrete
from torchfgp.calibration.problem import Problem
from torchfgp.emulators.base import has_ability


def describe(problem: Problem, options: dict[str, Any], shape: tuple[int, ...]) -> dict[str, str]:
    """A phrase for each assumption, given the sampler's options and the draws' (chains, draws)."""
    plan = problem._plan
    found = _priors(problem)
    if plan.fixed:
        held = held_labels(plan.fixed, plan.emulators).items()
        found["fixed"] = ", ".join(
            f"{name} = {value:{'.6g' if isinstance(value, float) else ''}}" for name, value in held
        )
    for index, term in enumerate(problem._terms):
        suffix = f" of emulator {index}" if len(problem._terms) > 1 else ""
        found["noise" + suffix] = _noise(term.data, plan.noise)
        found["discrepancy" + suffix] = _discrepancy(plan.discrepancies[index])
        found["likelihood" + suffix] = _likelihood(problem, index)
    found["sampler"] = f"{options['sampler']}, {shape[0]} x {shape[1]:,} draws, seed {options['seed']}"
    return found


def _priors(problem: Problem) -> dict[str, str]:
    joint = problem._prior
    labels = level_labels(joint, problem._plan.emulators)
    found = {}
    for key in sorted(joint.priors, key=lambda key: joint.names.index(key[0])):
        prior = joint.priors[key]
        text = _odds(prior, list(labels[key[0]].values())) if isinstance(prior, Discrete) else str(prior)
        found[f"prior of {', '.join(key)}"] = text
    return found


def _odds(prior: Discrete, labels: list[Any]) -> str:
    if np.allclose(prior.probabilities, prior.probabilities[0]):
        return f"equal odds on {listing(labels)}"
    return listing([f"{label} {chance:.1%}" for label, chance in zip(labels, prior.probabilities, strict=True)])


def _noise(data: Measurements, model: Any) -> str:
    parts = ["normal" if model is None else type(model).__name__]
    if isinstance(model, StudentT):
        parts = [f"Student-t with {model.dof:g} degrees of freedom"]
    known = np.sqrt(joined(data.experiments, "variance")[joined(data.experiments, "block") < 0])
    if len(known):
        parts.append("known sd " + " to ".join(dict.fromkeys([f"{known.min():.3g}", f"{known.max():.3g}"])))
    if any(experiment.covariance is not None for experiment in data.experiments):
        parts.append("with a known covariance")
    if data.blocks:
        parts.append(f"{len(data.blocks)} inferred level(s)")
    if data.outputs.transform is not None:
        parts.append("on the scale of the emulator's transform")
    return ", ".join(parts)


def _discrepancy(value: Any) -> str:
    choice = read_discrepancy(value)
    if choice is None:
        return "none: the simulator is taken to match reality"
    basis = f"basis {choice.basis!r}" if isinstance(choice.basis, str) else "a basis of the user's"
    size = "" if choice.size is None else f" of size {choice.size}"
    kernel = "Gaussian kernel" if choice.kernel is None else type(choice.kernel).__name__
    method = "integrated out" if choice.method == "integrated" else "fitted by FlaGP's Algorithm 3"
    return f"{basis}{size}, {kernel} over the controls, {method}"


def _likelihood(problem: Problem, index: int) -> str:
    plan = problem._plan
    if has_ability(plan.emulators[index], "sites"):
        return "on-site surrogates, with independent errors"
    errors = "joint between experiments" if plan.likelihood == "joint" else "independent between experiments"
    target = ", measurements of the mean response" if plan.response == "mean" else ""
    widening = problem.widenings[index]
    return f"{plan.likelihood!r}: emulator errors {errors}{target}" + ("" if widening is None else f". {widening}")
