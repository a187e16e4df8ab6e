"""What a fit chose and how well it predicts."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torchfgp._storage import stored
from torchfgp._support import listing

_MOSTLY = 0.5


@stored("emulators.Summary")
@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a short report. Errors are in the user's units, on the transformed scale if there is a transform.

    Attributes:
        runs: Runs that gave any output.
        distinct_runs: Those with different inputs.
        failed_rows: Rows of y that were all NaN.
        partial_runs: Runs that lacked some outputs.
        shape: The shape of one run's outputs.
        weights: Basis functions kept.
        explained: The share of the standardised outputs' variance that they hold.
        grouping: "shared", "components", "windows" or "separate".
        kernels: Each group's kernel.
        nuggets: Each group's nugget.
        neighbors: Runs that each query is conditioned on; None is all of them, the exact GP.
        tried: Each grouping that was raced, with its RMSE over that of "shared".
        relevance: Each input's share of the squared scaled distance, averaged over groups by their variance.
        bends: The inputs that are warped. A bend b spaces runs like log(1 + (exp(b) - 1) u) for u from 0 to 1; a
            negative one stretches the upper end.
        rmse: The root mean square error to expect at new inputs, from held-out runs.
        output_sd: The outputs' root mean variance, for comparison.
        noise_sd: The part of `rmse` that is the simulator's own noise; zero for a deterministic simulator.
        coverage: The share of those errors inside the 95% intervals. Calibrated intervals are fitted on half of the
            runs and counted on the other half.
        design: How the runs are laid out, such as on a grid.
        held_out: How they were held out, so as to lie as far from the rest as a new query would.
        rmse_by_input: On a grid or a sweep, the part of `rmse` that the gaps in each input, or set of inputs, cause.
        suspect_rows: Rows of y that are unlike all the others, and may be corrupt.
        noise_range: The noise's sd where it is least and greatest, if it varies with the inputs.
        transform: The name of the outputs' transform.
        rmse_in_units: The median's error in the user's units, whatever the transform.
        output_sd_in_units: With a transform, the outputs' root mean variance in the user's units.
        optimism: The errors at new runs over those at held-out ones, as the intervals assume. Held-out runs had a say
            in the hyperparameters, and are predicted by one fold's networks where new runs get all.
        worst_share: The share of the squared error that the worst hundredth of the held-out runs make up. Where it is
            most of it, runs that were not made may well be worse still, and `rmse` too small.
        shared_weight: The weight of one shared group, with which a small ensemble's grouping is averaged.
        network_weight: The weight of the neural networks under the GP, from 0 to 1.
        network_error: The held-out RMSE with them, over that of the plain GP; None if none was tried.
    """

    runs: int
    distinct_runs: int
    failed_rows: list[int]
    partial_runs: int
    shape: tuple[int, ...]
    weights: int
    explained: float
    grouping: str
    kernels: list[str]
    nuggets: list[float]
    neighbors: int | None
    tried: dict[str, float]
    relevance: dict[str, float]
    bends: dict[str, float]
    rmse: float
    output_sd: float
    noise_sd: float
    coverage: float
    design: str = ""
    held_out: str = ""
    rmse_by_input: dict[str, float] = dataclasses.field(default_factory=dict)
    suspect_rows: list[int] = dataclasses.field(default_factory=list)
    noise_range: tuple[float, float] | None = None
    transform: str | None = None
    rmse_in_units: float | None = None
    output_sd_in_units: float | None = None
    optimism: float = 1.0
    worst_share: float = 0.0
    shared_weight: float = 0.0
    network_weight: float = 0.0
    network_error: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain Python values."""
        return dataclasses.asdict(self)

    @property
    def _error(self) -> str:
        error = f"{self.rmse:.3g}, against an output sd of {self.output_sd:.3g}"
        if self.transform is None or self.output_sd_in_units is None:
            return error
        in_units = f"{self.rmse_in_units:.3g}, against an output sd of {self.output_sd_in_units:.3g}"
        return f"{in_units}; on the {self.transform} scale {error}"

    @property
    def _network(self) -> str:
        if self.network_error is None:
            return ""
        if not self.network_weight:
            return "tried, and left out since it did not help"
        return f"under the GP with weight {self.network_weight:.2f}; it cut the RMSE by {1 - self.network_error:.0%}"

    @property
    def _noise(self) -> str:
        if not self.noise_sd:
            return "none found"
        scale = "" if self.transform is None else f" on the {self.transform} scale"
        if self.noise_range is None:
            return f"sd {self.noise_sd:.3g}{scale}"
        low, high = self.noise_range
        return f"sd {self.noise_sd:.3g}{scale}, from {low:.2g} to {high:.2g} across the inputs"

    def __repr__(self) -> str:
        kernels = ", ".join(f"{name} x{self.kernels.count(name)}" for name in dict.fromkeys(self.kernels))
        hedge = f", averaged with a shared one of weight {self.shared_weight:.2f}" if self.shared_weight else ""
        ranked = sorted(self.relevance.items(), key=lambda pair: -pair[1])
        lines = {
            "runs": f"{self.runs:,} ({self.distinct_runs:,} distinct, {self.partial_runs:,} partly missing)",
            "failed rows": listing(self.failed_rows),
            "suspect rows": listing(self.suspect_rows),
            "design": self.design,
            "outputs": f"{self.shape or 'scalar'}: {self.weights} weight(s) hold {self.explained:.4%} of the variance",
            "groups": f"{self.grouping}{hedge}: {kernels}",
            "raced": ", ".join(f"{name} {ratio:.2f}" for name, ratio in self.tried.items()),
            "nugget": " to ".join(dict.fromkeys(f"{end(self.nuggets):.1e}" for end in (min, max) if self.nuggets)),
            "neighbours": "all runs (exact GP)" if self.neighbors is None else str(self.neighbors),
            "relevance": listing([f"{name} {share:.2g}" for name, share in ranked], 30),
            "warped inputs": listing([f"{name} {bend:+.1f}" for name, bend in self.bends.items()], 30),
            "network": self._network,
            "held out": self.held_out,
            "held-out RMSE": self._error,
            "from gaps in": "; ".join(f"{name}: {part:.2g}" for name, part in self.rmse_by_input.items()),
            "simulator noise": self._noise,
            "95% intervals": f"cover {self.coverage:.1%}",
        }
        if self.worst_share > _MOSTLY:
            lines["caution"] = (
                f"a few runs make {self.worst_share:.0%} of the squared error, so the RMSE may be far larger"
            )
        if self.rmse > _MOSTLY * self.output_sd:
            lines["caution"] = "the emulator explains little, and its intervals may be too narrow; add runs"
        return "\n".join(f"{label:<16} {text}" for label, text in lines.items() if text)
