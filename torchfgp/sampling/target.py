"""All that a sampler knows of a model: a batched log-density over P unconstrained numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, require_count
from torchfgp.errors import InputError, NumericalError

_LARGEST_BATCH = 4096
_PRIOR_ATTEMPTS = 50


@dataclass(frozen=True)
class Target:
    """A posterior in unconstrained space. No function may write to its argument.

    Attributes:
        size: The number of parameters, P.
        log_prior: `(B, P)` array to `(B,)`, with the Jacobian of any transform. Normalise it if the evidence matters.
        log_likelihood: `(B, P)` array to `(B,)`. It is called only where the prior is positive. A value that is not
            finite is a counted rejection. One row is one evaluation.
        sample_prior: `(count, generator)` to a `(count, P)` array of draws from the prior.
        log_density: `(B, P)` float64 CPU tensor to `(B,)`: the sum of the two, differentiable. NUTS and SVI need it.
    """

    size: int
    log_prior: Callable[[np.ndarray], np.ndarray]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    sample_prior: Callable[[int, np.random.Generator], np.ndarray]
    log_density: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        require_count(self.size, "size")


class Evaluator:
    """Calls a target, counts the work, and turns every failure into a density of zero."""

    def __init__(self, target: Target, evaluations: int = 0, failures: int = 0) -> None:
        self.target, self.size = target, target.size
        self.evaluations, self.failures = evaluations, failures

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-prior `(...)` and log-likelihood `(...)` at `points (..., P)`; each is finite or minus infinity."""
        flat = np.ascontiguousarray(points.reshape(-1, self.size))
        with np.errstate(all="ignore"):
            prior = self._call(self.target.log_prior, flat)
            inside = np.isfinite(prior + flat.sum(1))
            if inside.all():
                likelihood = self._likelihood(flat)
            else:
                prior, likelihood = np.where(inside, prior, -np.inf), np.full(len(flat), -np.inf)
                if inside.any():
                    likelihood[inside] = self._likelihood(flat[inside])
        return prior.reshape(points.shape[:-1]), likelihood.reshape(points.shape[:-1])

    def density(self, points: np.ndarray) -> np.ndarray:
        """The log-density `(...)` at `points (..., P)`."""
        prior, likelihood = self(points)
        return prior + likelihood

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density `(B,)` and its gradient `(B, P)`; minus infinity and zero where either fails."""
        if self.target.log_density is None:
            raise InputError("this sampler needs gradients, and the target has no log_density; use sampler='auto'")
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(points, dtype=torch.float64, device=CPU, requires_grad=True)
            density = self.target.log_density(leaf)
            slopes = torch.autograd.grad(density.sum(), leaf)[0].numpy()
        values = density.detach().cpu().numpy()
        good = np.isfinite(values) & np.isfinite(slopes).all(1)
        self.evaluations += len(points)
        self.failures += int((~good).sum())
        return np.where(good, values, -np.inf), np.where(good[:, None], slopes, 0.0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, P)` draws from the prior."""
        points = np.asarray(self.target.sample_prior(count, rng), dtype=np.float64)
        if points.shape != (count, self.size):
            raise InputError(f"sample_prior returned shape {points.shape}; it must return {(count, self.size)}")
        return points

    def starts(
        self, count: int, rng: np.random.Generator, near: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(count, P)` points of positive density from the prior, or from `near (N, P)`, and their two log-terms."""
        found: list[tuple[np.ndarray, ...]] = []
        for attempt in range(_PRIOR_ATTEMPTS):
            batch = count if attempt == 0 else max(count, 64)
            if near is None:
                points = self.draw(batch, rng)
            else:
                points = near[rng.choice(len(near), batch, replace=batch > len(near))]
            prior, likelihood = self(points)
            found.append(tuple(array[likelihood > -np.inf] for array in (points, prior, likelihood)))
            if sum(len(part[0]) for part in found) >= count:
                points, prior, likelihood = (np.concatenate(parts)[:count] for parts in zip(*found, strict=True))
                return points, prior, likelihood
        raise NumericalError(
            f"the likelihood is not finite at nearly all points drawn from {'the prior' if near is None else 'start'}; "
            "check the measurements and their noise, or narrow the priors"
        )

    def _likelihood(self, points: np.ndarray) -> np.ndarray:
        if len(points) > _LARGEST_BATCH:
            return np.concatenate([self._likelihood(half) for half in np.array_split(points, 2)])
        values = self._call(self.target.log_likelihood, points)
        self.evaluations += len(points)
        good = np.isfinite(values)
        if not good.all():
            self.failures += int((~good).sum())
            values = np.where(good, values, -np.inf)
        return values

    @staticmethod
    def _call(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        values = np.array(function(points), dtype=np.float64)
        if values.shape != points.shape[:1]:
            raise InputError(
                f"a target's log_prior and log_likelihood must return one value a row, {points.shape[:1]}, "
                f"not shape {values.shape}"
            )
        return values
