"""The posterior of Higdon's basis model, with the weights integrated out, and a blocked Metropolis sampler for it.

On an orthogonal basis the R components are independent given the error variance. So each has a block of parameters,
the logarithms of its d input scales, its amplitude tau and its nugget, and all blocks of all chains move in one batch.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._support import progress
from torchfgp.gp import kernels
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.linalg import solve_lower
from torchfgp.sampling import ess, rhat
from torchfgp.sampling.algorithm import cholesky, covariance

LEAST_NUGGET = 1e-10
_NUGGET_MEDIAN, _NUGGET_LOG_SD = 1e-6, 4.0  # of the log-normal prior on the rest of the nugget
_TAIL_DOF = 5.0  # of the Student-t from which independent proposals come
_ROUND, _MOST_DRAWS, _GOAL_RHAT, _GOAL_ESS = 250, 4000, 1.03, 200


class Priors(NamedTuple):
    correlation: tuple[float, float]  # a and b of the Beta prior on theta = exp(-scale^2 / 4)
    precision: tuple[float, float]  # shape and scale of the Gamma prior on 1 / tau
    error: tuple[float, float]  # the same for 1 / sigma^2


@dataclass(frozen=True, eq=False)
class BasisPosterior:
    """Log-densities, up to constants, of blocks (..., R, d + 2) and of the log error variance (...).

    Attributes:
        gaps: Squared differences between the runs along each input, (d, n, n).
        weights: Least-squares weights (n, R).
        norms: The basis functions' squared norms (R,).
        looseness: Each run's multiple (n,) of the nugget and of the error variance.
        missed: The sum of squares that the basis leaves out.
        spare: Its degrees of freedom: D - R for each run, repeats included.
        noise: Draws (c, R) of the noise on one run's weights, from repeated runs.
    """

    gaps: Tensor
    weights: Tensor
    norms: Tensor
    looseness: Tensor
    missed: float
    spare: int
    kernel: str
    priors: Priors
    noise: Tensor | None = None

    def nuggets(self, blocks: Tensor, log_error: Tensor, which: slice | list[int] = slice(None)) -> Tensor:
        """The noise on each component's least-squares weights, as a share (..., R) of its amplitude."""
        return LEAST_NUGGET + blocks[..., -1].exp() + (log_error[..., None] - blocks[..., -2]).exp() / self.norms[which]

    def components(self, blocks: Tensor, log_error: Tensor, which: slice | list[int] = slice(None)) -> Tensor:
        """Each component's log-likelihood plus its block's log-prior, (..., R); minus infinity where that fails."""
        squared_scales, log_amplitude = (2 * blocks[..., :-2]).exp(), blocks[..., -2]
        matrix = kernels.of_squared_distance(self.kernel, torch.tensordot(squared_scales, self.gaps, 1))
        matrix = matrix.clone() if matrix.requires_grad else matrix
        nuggets = self.nuggets(blocks, log_error, which)
        matrix.diagonal(dim1=-2, dim2=-1).add_(nuggets[..., None] * self.looseness)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        scatter = solve_lower(factor, self.weights.T[which, :, None]).square().sum((-2, -1))
        half_log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + len(self.weights) / 2 * log_amplitude
        if self.noise is not None and len(self.noise):
            scatter = scatter + self.noise.square().sum(0)[which] / nuggets
            half_log_determinant = half_log_determinant + len(self.noise) / 2 * (nuggets.log() + log_amplitude)
        density = self.block_prior(blocks) - half_log_determinant - scatter / 2 * (-log_amplitude).exp()
        return torch.where((failed == 0) & density.isfinite(), density, -torch.inf)

    def block_prior(self, blocks: Tensor) -> Tensor:
        """The log-prior (..., R) of the blocks, Jacobians included."""
        (a, b), (shape, scale), log_theta = *self.priors[:2], -(2 * blocks[..., :-2]).exp() / 4
        scales = a * log_theta + (b - 1) * (-log_theta.expm1()).log() + 2 * blocks[..., :-2]
        amplitude = -shape * blocks[..., -2] - (-blocks[..., -2]).exp() / scale
        return scales.sum(-1) + amplitude - ((blocks[..., -1] - math.log(_NUGGET_MEDIAN)) / _NUGGET_LOG_SD) ** 2 / 2

    def sample_prior(self, size: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Blocks (*size, d + 2) from the prior."""
        (a, b), (shape, scale) = self.priors[:2]
        complement = random.beta(b, a, (*size, len(self.gaps))).clip(1e-300, 1 - 1e-16)  # 1 - theta, which may be tiny
        rest = -np.log(random.gamma(shape, scale, size)), random.normal(math.log(_NUGGET_MEDIAN), _NUGGET_LOG_SD, size)
        return np.concatenate([np.log(-4 * np.log1p(-complement)) / 2, np.stack(rest, -1)], -1)

    @property
    def error_gamma(self) -> tuple[float, float]:
        """The shape and rate of 1 / sigma^2, given only what the basis leaves out."""
        return self.priors.error[0] + self.spare / 2, 1 / self.priors.error[1] + self.missed / 2

    def mode(self, log_error: float) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest blocks (R, d + 2) from a long-range and a short-range start, and rough covariances there."""
        inputs, count = len(self.gaps), self.weights.shape[1]

        def objective(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with torch.enable_grad():
                blocks = self.gaps.new_tensor(points).requires_grad_()
                loss = -self.components(blocks, self.gaps.new_tensor(log_error), (problems % count).tolist())
                return as_numpy(loss), as_numpy(torch.autograd.grad(loss.sum(), blocks)[0])

        starts = np.repeat([[log_scale] * inputs + [0.0, -7.0] for log_scale in (-0.5, 1.2)], count, 0)
        found = minimize(objective, starts, np.array(-25.0), np.array(25.0), evaluations=100, tolerance=1e-2)
        best = found.value.reshape(2, count).argmin(0) * count + np.arange(count)
        return found.point[best], np.linalg.inv(found.curvature[best] + np.eye(inputs + 2) / _NUGGET_LOG_SD**2)


class BlockSampler:
    """Metropolis within Gibbs. A sweep makes four moves in every block, then one in the error variance.

    The moves are an independent Student-t proposal, a random walk, and a heavy-tailed step in one coordinate, whose
    centre and covariance are learned in warm-up and then fixed; and a draw of a few coordinates from the prior, which
    switches inputs on and off when the runs are too few to say which matter.
    """

    def __init__(self, posterior: BasisPosterior, chains: int, random: np.random.Generator) -> None:
        self.posterior, self.random = posterior, random
        shape, rate = posterior.error_gamma
        self.centre, self.spread = posterior.mode(math.log(rate / shape))
        self.factor = cholesky(self.spread)
        self.log_error = np.log(rate / random.gamma(shape, size=chains))
        self.blocks = self.centre + self._coloured(random.standard_normal((chains, *self.centre.shape)))
        self.density = self._density(self.blocks, self.log_error)
        self.draws: list[np.ndarray] = []

    def run(self, warmup: int, draws: int | None) -> bool:
        """Fill `draws` with positions (chains, R (d + 2) + 1) under Pyro's driver; False if Ctrl-C cut that short."""
        from torchfgp.sampling.kernel import BatchKernel

        history: list[np.ndarray] = []

        def advance() -> np.ndarray | None:
            if len(history) == warmup and self._finished(draws):
                return None
            self._sweep()
            if len(history) < warmup:
                history.append(self.blocks)
                if len(history) % 25 == 0:
                    self._learn(np.concatenate(history[len(history) // 3 :]))
            else:
                self.draws.append(self.position)
            bar.update()
            return self.position

        try:
            with progress("Sampling (sweeps)", None if draws is None else warmup + draws) as bar:
                BatchKernel(self.position, advance).run()
        except KeyboardInterrupt:
            if len(self.draws) < 8:
                raise
            return False
        return True

    @property
    def position(self) -> np.ndarray:
        return np.c_[self.blocks.reshape(len(self.blocks), -1), self.log_error]

    def _finished(self, wanted: int | None) -> bool:
        made = len(self.draws)
        if wanted is not None or made == 0 or made % _ROUND:
            return made == wanted
        draws = np.stack(self.draws, 1)
        return made >= _MOST_DRAWS or bool(rhat(draws).max() <= _GOAL_RHAT and ess(draws).min() >= _GOAL_ESS)

    def _learn(self, past: np.ndarray) -> None:
        """Refit the proposals to earlier blocks (N, R, d + 2), keeping a little of the old fit in case none moved."""
        self.centre, self.spread = past.mean(0), 0.8 * covariance(past.swapaxes(0, 1)) + 0.2 * self.spread
        self.factor = cholesky(self.spread)

    def _sweep(self) -> None:
        random, shape = self.random, self.blocks.shape
        tails = np.sqrt(_TAIL_DOF / random.chisquare(_TAIL_DOF, (*shape[:2], 1)))
        fresh = self.centre + self._coloured(random.standard_normal(shape)) * tails
        self._propose(fresh, self._log_proposal(self.blocks) - self._log_proposal(fresh))
        self._propose(self.blocks + 2 / math.sqrt(shape[2]) * self._coloured(random.standard_normal(shape)))
        chosen = random.integers(shape[2], size=(*shape[:2], 1)) == np.arange(shape[2])
        widths = np.sqrt(np.einsum("rii->ri", self.spread)) * random.lognormal(size=shape)
        self._propose(self.blocks + chosen * widths * random.standard_normal(shape))
        redrawn = random.random(shape) < 2 / shape[2]
        fresh = np.where(redrawn, self.posterior.sample_prior(shape[:2], random), self.blocks)
        before, after = as_numpy(
            self.posterior.block_prior(self.posterior.gaps.new_tensor(np.stack([self.blocks, fresh])))
        )
        self._propose(fresh, before - after)
        self._move_error()

    def _propose(self, blocks: np.ndarray, correction: np.ndarray | float = 0.0) -> None:
        density = self._density(blocks, self.log_error)
        taken = density + correction + self.random.standard_exponential(density.shape) > self.density
        self.blocks = np.where(taken[..., None], blocks, self.blocks)
        self.density = np.where(taken, density, self.density)

    def _move_error(self) -> None:
        """Half the chains propose from the Gamma that the left-out errors give, and half take a random step."""
        (shape, rate), random, chains = self.posterior.error_gamma, self.random, len(self.log_error)
        walking = random.random(chains) < 0.5
        walked = self.log_error + random.standard_normal(chains) * random.lognormal(size=chains) / math.sqrt(shape)
        proposed = np.where(walking, walked, np.log(rate / random.gamma(shape, size=chains)))
        change = shape * (self.log_error - proposed) + rate * (np.exp(-self.log_error) - np.exp(-proposed))
        density = self._density(self.blocks, proposed)
        taken = density.sum(1) + walking * change + random.standard_exponential(chains) > self.density.sum(1)
        self.log_error = np.where(taken, proposed, self.log_error)
        self.density = np.where(taken[:, None], density, self.density)

    def _density(self, blocks: np.ndarray, log_error: np.ndarray) -> np.ndarray:
        like = self.posterior.gaps
        return as_numpy(self.posterior.components(like.new_tensor(blocks), like.new_tensor(log_error)))

    def _coloured(self, noise: np.ndarray) -> np.ndarray:
        return (self.factor @ noise[..., None])[..., 0]

    def _log_proposal(self, blocks: np.ndarray) -> np.ndarray:
        squares = (np.linalg.solve(self.factor, (blocks - self.centre)[..., None]) ** 2).sum((-2, -1))
        return -(_TAIL_DOF + blocks.shape[-1]) / 2 * np.log1p(squares / _TAIL_DOF)
