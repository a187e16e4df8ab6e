"""What `--method` can be, and the options of each, so that they are checked before torch is imported.

A test holds these tables to the emulators' own signatures.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple


class Method(NamedTuple):
    """How an emulator is made: its constructor in `torchfgp.emulators`, and the keywords that a user may set."""

    maker: str
    values: str
    switches: tuple[str, ...] = ()
    preset: Mapping[str, str] = MappingProxyType({})
    takes_sd: bool = False
    by_site: bool = False

    @property
    def options(self) -> frozenset[str]:
        return frozenset((*self.values.split(), *self.switches))


_READING = "categorical integer missing"
_GROUPED = (
    f"{_READING} backend basis effort groups intervals kernel neighbors nugget ranges scaling search transform windows"
)
_SEPARABLE = f"{_READING} input_scales intervals kernel nugget output_scales rank scale_matrix scaling transform"

METHODS = {
    "default": Method("Emulator", _GROUPED, ("warp",), takes_sd=True),
    "flagp": Method(
        "Emulator.flagp", f"{_GROUPED} components replicates sampling subset variance", ("warp",), takes_sd=True
    ),
    "scaled-vecchia": Method(
        "Emulator.scaled_vecchia",
        f"{_GROUPED} components fit_neighbors inert_range iterations subsample trend variance",
        ("warp", "correct_variance"),
        takes_sd=True,
    ),
    "local-svd": Method(
        "LocalSVDEmulator",
        f"{_READING} candidates kernel neighbors nugget refit selection start threshold",
        ("scaled",),
    ),
    "thin-plate": Method("SeparableEmulator", _SEPARABLE, ("isotropic",), {"method": "thin_plate"}),
    "tensor-product": Method("SeparableEmulator", _SEPARABLE, ("isotropic",), {"method": "tensor"}),
    "bayesian": Method(
        "BayesianEmulator",
        f"{_READING} basis chains correlation_prior draws error_prior kernel precision_prior scaling transform warmup",
    ),
    "on-site": Method("OnSiteEmulator", "intervals kernel missing nugget", by_site=True),
}
