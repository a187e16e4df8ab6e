"""What a fit chose and how well it predicts."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torchfgp._storage import stored
from torchfgp._support import listing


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
        rmse: Root mean square error of leave-one-out predictions.
        output_sd: The outputs' root mean variance, for comparison.
        noise_sd: The part of `rmse` that is the simulator's own noise; zero for a deterministic simulator.
        coverage: The share of those errors inside the 95% intervals. Calibrated intervals are fitted on half of the
            runs and counted on the other half.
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

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain Python values."""
        return dataclasses.asdict(self)

    def __repr__(self) -> str:
        kernels = ", ".join(f"{name} x{self.kernels.count(name)}" for name in dict.fromkeys(self.kernels))
        ranked = sorted(self.relevance.items(), key=lambda pair: -pair[1])
        lines = {
            "runs": f"{self.runs:,} ({self.distinct_runs:,} distinct, {self.partial_runs:,} partly missing)",
            "failed rows": listing(self.failed_rows),
            "outputs": f"{self.shape or 'scalar'}: {self.weights} weight(s) hold {self.explained:.4%} of the variance",
            "groups": f"{self.grouping}: {kernels}",
            "raced": ", ".join(f"{name} {ratio:.2f}" for name, ratio in self.tried.items()),
            "nugget": " to ".join(dict.fromkeys(f"{end(self.nuggets):.1e}" for end in (min, max))),
            "neighbours": "all runs (exact GP)" if self.neighbors is None else str(self.neighbors),
            "relevance": listing([f"{name} {share:.2g}" for name, share in ranked], 30),
            "warped inputs": listing([f"{name} {bend:+.1f}" for name, bend in self.bends.items()], 30),
            "held-out RMSE": f"{self.rmse:.3g}, against an output sd of {self.output_sd:.3g}",
            "simulator noise": f"sd {self.noise_sd:.3g}" if self.noise_sd else "none found",
            "95% intervals": f"cover {self.coverage:.1%}",
        }
        if self.rmse > 0.5 * self.output_sd:
            lines["caution"] = "the emulator explains little, and its intervals may be too narrow; add runs"
        return "\n".join(f"{label:<16} {text}" for label, text in lines.items() if text)
