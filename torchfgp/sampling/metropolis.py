"""Adaptive Metropolis (Haario, Saksman and Tamminen, 2001), and parallel tempering built from the same move."""

import numpy as np

from torchfgp.sampling.algorithm import Algorithm, State, covariance, scale_factor, spread

_REFRESH = 20  # warm-up steps between updates of the proposal covariance


class Metropolis(Algorithm):
    """Random-walk Metropolis that learns its proposal covariance from the chains' past, in warm-up only.

    The chains pool their covariances, each taken about the chain's own mean, and keep a step size each.
    Arrays in the state are `(rungs, chains, ...)`. There is one rung here; tempering adds hotter ones.
    """

    stride = 50

    def ladder(self, start: np.ndarray | None) -> np.ndarray:
        """`(rungs,)` powers of the likelihood, from 1 downwards."""
        return np.ones(1)

    def begin(self, start: np.ndarray | None) -> State:
        powers = self.ladder(start)
        shape = (len(powers), self.chains)
        points, prior, likelihood = self.evaluate.starts(len(powers) * self.chains, self.rng, start)
        if start is not None and len(start) > 10 * self.size and np.ptp(start, axis=0).all():
            guess = covariance(start)
        else:
            guess = np.diag((0.2 * spread(self.evaluate.draw(256, self.rng))) ** 2)
        guess = np.tile(guess, (len(powers), 1, 1, 1))
        state: State = {"warmed": 0, "accepted": 0.0, "powers": np.tile(powers[:, None], self.chains), "recent": ()}
        state |= {"seen": 0, "factor": scale_factor(guess), "scale": np.full(shape, 2.38 / self.size**0.5)}
        state["mean"] = points.reshape(*shape, -1)
        self._place(state, state["mean"], prior.reshape(shape), likelihood.reshape(shape))
        return state

    def adapt(self, state: State) -> bool:
        planned = max(1000, 300 * self.size) if self.warmup is None else self.warmup
        if not self.warming(state, planned):
            return False
        jump = self._jump(state)
        surprise = self._move(state, jump) - (0.234 + 0.2 / self.size)
        state["warmed"] += 1
        if state["warmed"] <= planned / 2:
            self._learn_shape(state, jump, surprise * (1 - 1.6 * state["warmed"] / planned))
            return True
        state["seen"] += 1
        state["scale"] = state["scale"] * np.exp(surprise / (20 + state["seen"]) ** 0.7)
        state["recent"] = (*state["recent"], state["points"])
        if len(state["recent"]) == _REFRESH:
            self._learn_covariance(state)
        return True

    def step(self, state: State) -> None:
        state["accepted"] += np.count_nonzero(self._move(state, self._jump(state))[0]) / self.chains

    def _jump(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal noise and the displacement made from it, both `(rungs, chains, P, 1)`."""
        noise = self.rng.standard_normal((*state["points"].shape, 1))
        return noise, state["factor"] @ noise

    def _move(self, state: State, jump: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """One random-walk step on every rung; returns the `(rungs, chains)` decisions."""
        points = state["points"]
        proposed = points + state["scale"][..., None] * jump[1][..., 0]
        prior, likelihood = self.evaluate(proposed)
        accepted = self.accepts(prior - state["prior"] + state["powers"] * (likelihood - state["likelihood"]))
        self._place(
            state,
            np.where(accepted[..., None], proposed, points),
            np.where(accepted, prior, state["prior"]),
            np.where(accepted, likelihood, state["likelihood"]),
        )
        return accepted

    @staticmethod
    def _place(state: State, points: np.ndarray, prior: np.ndarray, likelihood: np.ndarray) -> None:
        state.update(points=points, prior=prior, likelihood=likelihood)
        state.update(position=points[0], density=prior[0] + likelihood[0])

    def _learn_shape(self, state: State, jump: tuple[np.ndarray, np.ndarray], surprise: np.ndarray) -> None:
        """Stretch the proposal along a jump that was accepted and shrink it along one that was not (Vihola, 2012).

        This opens warm-up because a covariance taken from the walk in from the prior has the wrong shape.
        """
        noise, displacement = jump
        gain = min(0.25 * self.chains**0.5, 0.8)  # the more chains share the update, the less noisy it is
        stretch = gain * surprise[..., None, None] / (noise**2).sum(-2, keepdims=True)
        update = stretch * displacement * noise.swapaxes(-1, -2)
        state["factor"] = state["factor"] + update.mean(1, keepdims=True)
        state["mean"] = state["points"]

    def _learn_covariance(self, state: State) -> None:
        """Haario's recursion, a block of steps at a time, with later steps weighted more."""
        recent, factor = np.stack(state["recent"], axis=-2), state["factor"]
        weight = 3 * _REFRESH / (state["seen"] + 3 * _REFRESH + 10 * self.size**2 / self.chains)
        shift = recent.mean(-2) - state["mean"]
        update = covariance(recent) + (1 - weight) * shift[..., :, None] * shift[..., None, :]
        factor = scale_factor((1 - weight) * factor @ factor.swapaxes(-1, -2) + weight * update.mean(1, keepdims=True))
        state.update(mean=state["mean"] + weight * shift, factor=factor, recent=())


class Tempered(Metropolis):
    """Parallel tempering. Each chain has a ladder of its own, from the posterior to nearly the prior.

    Even and odd pairs of rungs take turns to swap, and warm-up spaces the rungs so that all pairs swap equally often.
    """

    stride = 10

    def ladder(self, start: np.ndarray | None) -> np.ndarray:
        likelihood = self.evaluate.starts(256, self.rng)[2]
        depth = np.log(max(likelihood.max() - np.quantile(likelihood, 0.25), 1.0) * 2)
        rungs = int(np.clip(np.ceil(1 + 0.4 * depth * self.size**0.5), 4, 24))
        return np.exp(-np.linspace(0, depth, rungs))

    def begin(self, start: np.ndarray | None) -> State:
        state = super().begin(start)
        return state | {"parity": 0, "refusals": np.full(state["powers"][1:].shape, 0.5)}

    def adapt(self, state: State) -> bool:
        if not super().adapt(state):
            return False
        powers = state["powers"]
        refusal = -np.expm1(np.minimum(self._swap_ratios(state), 0))
        state["refusals"] = state["refusals"] + (refusal - state["refusals"]) / _REFRESH
        if state["warmed"] % _REFRESH == 0:
            gaps = -np.diff(np.log(powers), axis=0)
            gaps = gaps * np.exp((state["refusals"].mean(0) - state["refusals"]) / (1 + state["warmed"] / 200))
            depths = np.cumsum(gaps, axis=0) / gaps.sum(0)
            state["powers"] = np.vstack([powers[:1], powers[-1] ** depths])
        return True

    @staticmethod
    def _swap_ratios(state: State) -> np.ndarray:
        return -np.diff(state["powers"], axis=0) * np.diff(state["likelihood"], axis=0)

    def _move(self, state: State, jump: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        accepted = super()._move(state, jump)
        swapped = self.accepts(self._swap_ratios(state))
        swapped[state["parity"] :: 2] = False
        source = np.tile(np.arange(len(accepted))[:, None], self.chains)
        source[:-1] += swapped
        source[1:] -= swapped
        self._place(state, *(state[key][source, np.arange(self.chains)] for key in ("points", "prior", "likelihood")))
        state["parity"] = 1 - state["parity"]
        return accepted
