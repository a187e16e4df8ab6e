"""The default priors that files of format 1 were drawn under. They did not store them, so nothing here may change."""

import math
from typing import Any

import torch

from torchfgp.calibration.likelihood.term import Setup
from torchfgp.calibration.priors import Builtin
from torchfgp.emulators.base import has_ability

_NOISE_SHARE = 0.1
_ON_SITE_NOISE_SHARE = 0.05
_DISCREPANCY_SHARE = 0.25
_LENGTHSCALE = 0.5
_LENGTHSCALE_LOG_SD = 0.75


def released_priors(setup: Setup, term: Any) -> dict[str, Builtin]:
    """The prior of each of a term's nuisances."""
    noises = [name for name in term.nuisances if name.partition("[")[0] == "noise_sd"]
    lengthscales = [name for name in term.nuisances if name not in (*noises, "discrepancy_sd")]
    if has_ability(setup.emulator, "sites"):
        outputs = torch.cat([setup.emulator.models_[site].weights for site in term.sites])
        largest = max(float(batch.y.nan_to_num().abs().max()) for batch in setup.observations)
        scale = float(outputs.std()) or largest or 1.0
        noise_medians = [_ON_SITE_NOISE_SHARE * scale] * len(noises)
        lengthscale = _LENGTHSCALE * math.sqrt(len(lengthscales))
    else:
        *noise_scales, scale = term.scales
        noise_medians = [_NOISE_SHARE * noise_scale for noise_scale in noise_scales]
        lengthscale = _LENGTHSCALE
    priors = {name: Builtin.half_cauchy(median) for name, median in zip(noises, noise_medians, strict=True)}
    priors["discrepancy_sd"] = Builtin.half_cauchy(_DISCREPANCY_SHARE * scale)
    priors |= dict.fromkeys(lengthscales, Builtin.log_normal(lengthscale, _LENGTHSCALE_LOG_SD))
    return {name: priors[name] for name in term.nuisances}
