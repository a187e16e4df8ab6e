"""From a plan to the priors and the likelihood terms that it describes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchfgp._checks import generator
from torchfgp._support import did_you_mean, listing
from torchfgp.calibration.likelihood.basis import EmulatedTerm
from torchfgp.calibration.likelihood.joint import JointTerm
from torchfgp.calibration.likelihood.on_site import OnSiteTerm
from torchfgp.calibration.likelihood.term import Setup
from torchfgp.calibration.parameter_priors import default_prior
from torchfgp.calibration.plan import Plan
from torchfgp.calibration.priors import Builtin, JointPrior, Prior
from torchfgp.calibration.released import released_priors
from torchfgp.emulators.base import has_ability
from torchfgp.errors import InputError

_PROBES = 128  # draws from the prior, from which a term learns what is typical


class Wiring(NamedTuple):
    """The names of one term's arguments."""

    inputs: list[str]
    nuisances: list[str]


class Assembly(NamedTuple):
    """The parts of a posterior density. A joint term does not have its covariance yet."""

    plan: Plan  # with every default prior resolved
    parameter_prior: JointPrior
    prior: JointPrior  # of the parameters and then the nuisances
    terms: list[Any]
    wiring: list[Wiring]


def assemble(plan: Plan) -> Assembly:
    """Check that a plan's names fit together, and build its parts."""
    parameter_prior = _parameter_prior(plan)
    probes = parameter_prior.constrain(parameter_prior.sample(_PROBES, generator(0, 41)))
    columns = dict(zip(plan.names, probes.T, strict=True))
    columns |= {name: np.full(_PROBES, value) for name, value in plan.fixed.items()}
    labels = {label for emulator in plan.emulators for label in emulator.inputs_.labels}

    terms = []
    wiring = []
    nuisances: dict[str, Prior] = {}
    for index, emulator in enumerate(plan.emulators):
        used = [label for label in emulator.inputs_.labels if label in columns]
        setup = _setup(plan, index, used, np.array([columns[label] for label in used]).T)
        term = _term(plan, setup)
        priors = released_priors(setup, term) if plan.defaults is None else term.nuisances
        suffix = f"@{index}" if len(plan.emulators) > 1 else ""
        own = {name + suffix: prior for name, prior in priors.items()}
        if clash := labels & own.keys():
            raise InputError(f"the input name {listing(sorted(clash))} is taken by a nuisance; rename that input")
        nuisances |= own
        terms.append(term)
        wiring.append(Wiring(used, list(own)))

    free = [name for name in nuisances if name not in plan.fixed]
    _check_keys(plan, plan.names + free, [*labels, *nuisances], list(nuisances))
    defaults = {key[0]: prior for key, prior in parameter_prior.priors.items() if key not in plan.priors}
    defaults |= nuisances | (plan.defaults or {})
    prior = _joint(plan.names + free, plan.priors, defaults.__getitem__)
    _require_positive(prior, free)
    return Assembly(dataclasses.replace(plan, defaults=defaults), parameter_prior, prior, terms, wiring)


def _parameter_prior(plan: Plan) -> JointPrior:
    names = set(plan.names)
    for key in plan.priors:
        if set(key) & names and set(key) - names:
            raise InputError(f"the prior of {listing(key)} joins parameters with other names; give those their own")

    def default(name: str) -> Prior:
        if plan.defaults is None:
            return Builtin.uniform(*plan.bounds(name))
        return plan.defaults[name] if name in plan.defaults else default_prior(name, plan.emulators)

    return _joint(plan.names, {key: prior for key, prior in plan.priors.items() if set(key) <= names}, default)


def _setup(plan: Plan, index: int, used: list[str], probes: np.ndarray) -> Setup:
    emulator = plan.emulators[index]
    labels = emulator.inputs_.labels
    if not used or (has_ability(emulator, "sites") and used != labels):
        missing = listing([label for label in labels if label not in used])
        raise InputError(f"input(s) {missing} of emulator {index} are not calibrated; add them to parameters or fixed")
    columns = [labels.index(label) for label in used]
    options = plan.discrepancies[index], plan.neighbors, plan.noise, plan.response
    return Setup(emulator, plan.observations[index], columns, probes, *options)


def _term(plan: Plan, setup: Setup) -> Any:
    """The likelihood that suits the emulator and the user's choices."""
    if has_ability(setup.emulator, "sites"):
        _require_plain(setup, "an OnSiteEmulator")
        return OnSiteTerm(setup)
    if setup.discrepancy is not None and setup.discrepancy.method == "algorithm3":
        if not has_ability(setup.emulator, "weights"):
            raise InputError("discrepancy='algorithm3' needs an emulator with one basis; use discrepancy='gp'")
        _require_plain(setup, "discrepancy='algorithm3'")
        return EmulatedTerm(setup)
    if plan.likelihood == "paper" and has_ability(setup.emulator, "weights"):
        _require_plain(setup, "likelihood='paper'")
        return EmulatedTerm(setup)
    return JointTerm(setup)


def _require_plain(setup: Setup, what: str) -> None:
    if setup.noise is not None:
        raise InputError(f"{what} takes normal noise only; leave noise= out")
    if setup.response != "run":
        raise InputError(f"{what} cannot calibrate to the mean response; leave response= out")


def _joint(names: list[str], given: dict[tuple[str, ...], Prior], default: Callable[[str], Prior]) -> JointPrior:
    covered = [name for key in given for name in key]
    if len(set(covered)) < len(covered):
        raise InputError(f"priors covers a parameter twice ({listing(covered)}); give each one prior")
    return JointPrior(names, {(name,): default(name) for name in names if name not in covered} | given)


def _check_keys(plan: Plan, free: list[str], known: list[str], nuisances: list[str]) -> None:
    for name, value in plan.fixed.items():
        if name not in known:
            raise InputError(f"fixed has {name!r}, which is not an input or a nuisance; {did_you_mean(name, known)}")
        if name in nuisances and value <= 0:
            raise InputError(f"fixed[{name!r}] must be positive, not {value}")
    for name in (name for key in plan.priors for name in key if name not in free):
        raise InputError(f"priors has {name!r}, which is not being calibrated; {did_you_mean(name, free)}")


def _require_positive(prior: JointPrior, nuisances: list[str]) -> None:
    lowest = prior.constrain(np.full((1, len(prior.names)), -8.0))[0]
    for name in nuisances:
        if lowest[prior.names.index(name)] < 0:
            raise InputError(f"the prior of {name} allows negative values; use a positive one, such as LogNormal")
