"""The result of sampling, which also holds all that is needed to carry on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchfgp._checks import as_numpy, as_tensor, require_finite
from torchfgp._storage import stored
from torchfgp._types import ArrayLike
from torchfgp.errors import InputError
from torchfgp.sampling.diagnostics import Mixing

_MOST_FAILURES = 0.05  # the share of evaluations that may fail without a report


@stored("sampling.Run")
@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Draws in unconstrained space, with counts of the work and the sampler's whole state.

    Attributes:
        sampler: The sampler's name.
        draws: `(chains, draws, P)`, warm-up excluded. Ctrl-C during warm-up leaves no draws.
        log_density: `(chains, draws)`, the log-prior plus the log-likelihood of each draw.
        warmup: Warm-up steps per chain so far.
        evaluations: Rows given to the likelihood, warm-up included.
        failures: Evaluations that were not finite, and so were rejected.
        stopped: Why sampling ended: "draws", "converged", "budget" or "interrupted"; "running" in a checkpoint.
        settings: The arguments of `sample` that decide the draws.
        state: The sampler's positions and tuning, as arrays and numbers.
        generator: The random generator's state, as JSON.
    """

    sampler: str
    draws: np.ndarray
    log_density: np.ndarray
    warmup: int
    evaluations: int
    failures: int
    stopped: str
    settings: dict[str, Any]
    state: dict[str, Any]
    generator: str

    def __post_init__(self) -> None:
        if self.draws.ndim != 3 or self.log_density.shape != self.draws.shape[:2]:
            raise InputError("Run.draws must have shape (chains, draws, P) and Run.log_density (chains, draws)")

    def __repr__(self) -> str:
        return f"Run({self.sampler!r}, shape={self.draws.shape}, evaluations={self.evaluations}, {self.stopped!r})"

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing(self.draws)

    @property
    def rhat(self) -> np.ndarray:
        """`(P,)` rank-normalised split R-hat."""
        return self._mixing.rhat

    @property
    def ess(self) -> np.ndarray:
        """`(P,)` bulk effective sample size."""
        return self._mixing.ess

    @property
    def converged(self) -> bool:
        """Whether `problems` is empty. Among other things, that takes R-hat of at most 1.05 and ESS of at least 100."""
        return not self.problems

    @property
    def acceptance(self) -> float:
        """The share of proposals accepted after warm-up."""
        return float(self.state.get("accepted", np.nan)) / max(self.draws.shape[1], 1)

    @property
    def divergences(self) -> int:
        """NUTS trajectories that diverged after warm-up."""
        return int(self.state.get("divergences", 0))

    @property
    def log_evidence(self) -> float | None:
        """An estimate of the log marginal likelihood, from the samplers that give one."""
        return self.state.get("log_evidence")

    @property
    def problems(self) -> list[str]:
        """A sentence for each reason not to trust the draws; empty if none is known."""
        found = list(self.state.get("problems", ()))
        count = self.draws.shape[1]
        if self.stopped == "interrupted":
            found.append(f"sampling was interrupted after {count} draws a chain; extend the run to carry on")
        if not self._mixing.converged:
            spent = f" when the budget ran out at {self.evaluations:,} evaluations" if self.stopped == "budget" else ""
            remedy = "extend the run" + ("" if self.sampler == "auto" else " or use sampler='auto'")
            found.append(f"the chains had not mixed{spent}: {self._mixing.complaint}; {remedy}")
        if self.divergences:
            found.append(f"{self.divergences} NUTS trajectories diverged, which can bias the draws; use sampler='auto'")
        if self.failures > _MOST_FAILURES * self.evaluations:
            found.append(
                f"{self.failures:,} of {self.evaluations:,} likelihood evaluations were not finite and were rejected; "
                "check that the priors keep to where the model works"
            )
        return found


def read_start(start: ArrayLike | Run, size: int) -> np.ndarray:
    """The `start` argument as `(N, P)` points."""
    points = as_tensor(start.draws if isinstance(start, Run) else start, "start")
    if points.ndim == 0 or points.shape[-1] != size or not points.numel():
        raise InputError(f"start must hold points of {size} parameters, (..., {size}), not {tuple(points.shape)}")
    require_finite(points.reshape(-1, size), "start")
    return as_numpy(points.reshape(-1, size))
