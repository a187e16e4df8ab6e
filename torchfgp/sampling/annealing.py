"""Sequential Monte Carlo: islands of particles that travel from a reference distribution to the posterior.

At power b the particles follow reference^(1 - b) posterior^b. The reference is the prior, or a mixture fitted to
earlier draws. Each island is resampled on its own, so no one lucky particle can take over the whole population.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from torchfgp.sampling.algorithm import Algorithm, State, spread
from torchfgp.sampling.mixture import Mixture, fit_mixture

STEPS = np.array([1.0, 0.8, 0.5, 0.3, 0.15, 0.06, 0.02, 0.005])  # lengths of the mixture's moves; 1 is a fresh draw
_LEAST_ISLANDS = 8


class Annealing(Algorithm):
    """The search that opens the automatic sampler.

    The state holds "points" `(islands, N, P)`, their log-density under the reference, "base" `(islands, N)`, and
    "excess", the log of posterior over reference.
    """

    def begin(self, start: np.ndarray | None) -> State:
        islands = max(self.chains, _LEAST_ISLANDS)
        wanted = min(np.clip(96 * self.size, 512, 2048), max(self.budget // 100, 12 * self.size + 24))
        count = islands * max(int(wanted) // islands, 16)
        reference = None if start is None else self._reference(start)
        near = None if reference is None else reference.sample(4 * count, self.rng)
        points, prior, likelihood = self.evaluate.starts(count, self.rng, near)
        base = prior if reference is None else reference.log_density(points)
        state: State = {"reference": reference, "mixture": None, "power": 0.0, "warmed": 0, "accepted": 0.0}
        state["odds"] = STEPS / STEPS.sum()
        state["log_evidence"] = float(np.log1p(-self.evaluate.failures / self.evaluate.evaluations))
        self._place(state, islands, points, base, likelihood + (prior - base))
        return state

    def _reference(self, start: np.ndarray) -> Mixture:
        distinct = np.unique(start, axis=0)
        if len(distinct) < 8 * self.size + 16 or not np.ptp(distinct, axis=0).all():  # too few to show a shape
            factors = np.tile(np.diag(0.3 * spread(self.evaluate.draw(256, self.rng))), (len(distinct), 1, 1))
            return Mixture(np.full(len(distinct), 1 / len(distinct)), distinct, factors).widened()
        each = min(len(start) // _LEAST_ISLANDS, 500)
        groups = start[np.linspace(0, len(start) - 1, _LEAST_ISLANDS * each).astype(int)].reshape(-1, each, self.size)
        mixture = None
        for _ in range(3):
            mixture = fit_mixture(groups, self.rng, mixture)
        assert mixture is not None
        return mixture.widened(share=0.2, width=2.5)

    def _place(self, state: State, islands: int, points: np.ndarray, base: np.ndarray, excess: np.ndarray) -> None:
        points, base, excess = (
            points.reshape(islands, -1, self.size),
            base.reshape(islands, -1),
            excess.reshape(islands, -1),
        )
        state.update(points=points, base=base, excess=excess)
        state.update(position=points[: self.chains, 0], density=(base + excess)[: self.chains, 0])

    def cool(self, state: State, keep: float) -> None:
        """Raise the power as far as leaves the share `keep` of an island's particles effective, and resample."""
        excess = state["excess"]
        shortfall, rise = excess - excess.max(1, keepdims=True), 1 - state["power"]

        def spare(log_rise: float) -> float:
            weights = np.exp(np.exp(log_rise) * shortfall)
            return float(np.mean(weights.mean(1) ** 2 / (weights**2).mean(1))) - keep

        if spare(np.log(rise)) < 0:
            rise = float(np.exp(brentq(spare, -740, np.log(rise), xtol=1e-3)))
            state["power"] += rise
        else:
            state["power"] = 1.0
        state["log_evidence"] += float(logsumexp(rise * excess) - np.log(excess.size))
        islands, each = excess.shape
        reach = np.cumsum(np.exp(rise * shortfall), axis=1)
        marks = (np.arange(each) + self.rng.random((islands, 1))) / each * reach[:, -1:]
        chosen = np.arange(islands)[:, None], np.stack(list(map(np.searchsorted, reach, marks)))
        self._place(state, islands, *(state[name][chosen] for name in ("points", "base", "excess")))

    def stir(self, state: State, most: int, memory: float) -> list[np.ndarray]:
        """Move all particles up to `most` times, until their correlation with where they began is about `memory`.

        Returns the points after each sweep, and retunes "odds", the chances of each step length.
        """
        proposal, islands = state["mixture"].widened(), len(state["points"])
        points, base, excess = state["points"].reshape(-1, self.size), state["base"].ravel(), state["excess"].ravel()
        correlation, tried, taken, path = np.ones(len(points)), np.full(len(STEPS), 2.0), np.full(len(STEPS), 0.1), []
        while len(path) < most and correlation.mean() > memory:
            kinds = self.rng.choice(len(STEPS), len(points), p=state["odds"])
            moved, correction = proposal.propose(points, STEPS[kinds], self.rng)
            prior, likelihood = self.evaluate(moved)
            new_base = prior if state["reference"] is None else state["reference"].log_density(moved)
            with np.errstate(invalid="ignore"):
                new_excess = likelihood + (prior - new_base)
                accepted = self.accepts(correction + new_base - base + state["power"] * (new_excess - excess))
            points = np.where(accepted[:, None], moved, points)
            base, excess = np.where(accepted, new_base, base), np.where(accepted, new_excess, excess)
            correlation *= np.where(accepted, np.sqrt(1 - STEPS[kinds] ** 2), 1.0)
            tried += np.bincount(kinds, minlength=len(STEPS))
            taken += np.bincount(kinds, accepted, minlength=len(STEPS))
            path.append(points.reshape(islands, -1, self.size))
        # Mostly in proportion to the squared distance gained; the rest keeps short steps alive for awkward corners.
        gain, reach = taken / tried * STEPS**2, taken / tried * STEPS**0.5
        state["odds"] = 0.75 * gain / gain.sum() + 0.25 * reach / reach.sum()
        state["memory"] = float(correlation.mean())
        self._place(state, islands, points, base, excess)
        return path
