"""A blocked Metropolis sampler for `BasisPosterior`, which moves all blocks of all chains in one batch."""

import math

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp._support import progress
from torchfgp.emulators.bayesian.posterior import BasisPosterior
from torchfgp.sampling.algorithm import covariance, scale_factor
from torchfgp.sampling.diagnostics import mixing

FEWEST_DRAWS = 8  # a chain, from which an emulator is still built
_TAIL_DOF = 5.0  # of the Student-t from which independent proposals come
_LEARN_EVERY = 25  # sweeps of warm-up between refits of the proposals
_ROUND = 250  # draws a chain between checks of mixing
_MOST_DRAWS = 4000
_GOAL_ESS = 200  # half a calibration's, since only a few dozen of the draws predict


class BlockSampler:
    """Metropolis within Gibbs. A sweep makes four moves in every block, then one in the error variance.

    The moves are an independent Student-t proposal, a random walk, and a heavy-tailed step in one coordinate, whose
    centre and covariance are learned in warm-up and then fixed; and a draw of a few coordinates from the prior, which
    switches inputs on and off when the runs are too few to say which matter.
    """

    def __init__(self, posterior: BasisPosterior, chains: int, random: np.random.Generator) -> None:
        self.posterior = posterior
        self.random = random
        shape, rate = posterior.error_gamma
        self.centre, self.spread = posterior.mode(math.log(rate / shape))
        self.factor = scale_factor(self.spread)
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
                if len(history) % _LEARN_EVERY == 0:
                    self._learn(np.concatenate(history[len(history) // 3 :]))
            else:
                self.draws.append(self.position)
            bar.update()
            return self.position

        try:
            with progress("Sampling (sweeps)", None if draws is None else warmup + draws) as bar:
                BatchKernel(self.position, advance).run()
        except KeyboardInterrupt:
            if len(self.draws) < FEWEST_DRAWS:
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
        return made >= _MOST_DRAWS or mixing(np.stack(self.draws, 1), _GOAL_ESS).sufficient

    def _learn(self, past: np.ndarray) -> None:
        """Refit the proposals to earlier blocks (N, R, d + 2), keeping a little of the old fit in case none moved."""
        self.centre = past.mean(0)
        self.spread = 0.8 * covariance(past.swapaxes(0, 1)) + 0.2 * self.spread
        self.factor = scale_factor(self.spread)

    def _sweep(self) -> None:
        self._move_independently()
        self._walk()
        self._move_one_coordinate()
        self._redraw_from_prior()
        self._move_error()

    def _move_independently(self) -> None:
        shape = self.blocks.shape
        tails = np.sqrt(_TAIL_DOF / self.random.chisquare(_TAIL_DOF, (*shape[:2], 1)))
        fresh = self.centre + self._coloured(self.random.standard_normal(shape)) * tails
        self._propose(fresh, self._log_proposal(self.blocks) - self._log_proposal(fresh))

    def _walk(self) -> None:
        shape = self.blocks.shape
        self._propose(self.blocks + 2 / math.sqrt(shape[2]) * self._coloured(self.random.standard_normal(shape)))

    def _move_one_coordinate(self) -> None:
        shape = self.blocks.shape
        chosen = self.random.integers(shape[2], size=(*shape[:2], 1)) == np.arange(shape[2])
        widths = np.sqrt(np.einsum("rii->ri", self.spread)) * self.random.lognormal(size=shape)
        self._propose(self.blocks + chosen * widths * self.random.standard_normal(shape))

    def _redraw_from_prior(self) -> None:
        shape = self.blocks.shape
        redrawn = self.random.random(shape) < 2 / shape[2]
        fresh = np.where(redrawn, self.posterior.sample_prior(shape[:2], self.random), self.blocks)
        both = self.posterior.gaps.new_tensor(np.stack([self.blocks, fresh]))
        before, after = as_numpy(self.posterior.block_prior(both))
        self._propose(fresh, before - after)

    def _propose(self, blocks: np.ndarray, correction: np.ndarray | float = 0.0) -> None:
        density = self._density(blocks, self.log_error)
        taken = density + correction + self.random.standard_exponential(density.shape) > self.density
        self.blocks = np.where(taken[..., None], blocks, self.blocks)
        self.density = np.where(taken, density, self.density)

    def _move_error(self) -> None:
        """Half the chains propose from the Gamma that the left-out errors give, and half take a random step."""
        shape, rate = self.posterior.error_gamma
        random = self.random
        chains = len(self.log_error)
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
