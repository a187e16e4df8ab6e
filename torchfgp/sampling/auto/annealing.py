"""Sequential Monte Carlo: islands of particles that travel from a reference distribution to the posterior.

At power b the particles follow reference^(1 - b) posterior^b. The reference is the prior, or a density fitted to
earlier draws. Each island is resampled on its own, so no one lucky particle can take over the whole population.
"""

import dataclasses

import numpy as np
from scipy.optimize import brentq

from torchfgp.sampling.algorithm import Algorithm, State, scale_factor, spread
from torchfgp.sampling.auto.mixture import Mixture, blend, fit_mixture, partition
from torchfgp.sampling.auto.proposal import Cloud, Proposal, fit_proposal
from torchfgp.sampling.auto.scouts import MOST_DIMENSIONS, scout
from torchfgp.sampling.climbing import laplace

STEPS = np.array([0.8, 0.5, 0.3, 0.15, 0.06, 0.02, 0.005])  # lengths of local moves, in the proposal's own widths
_LEAST_ISLANDS = 8
_HEAVIEST = 30.0  # the most that one fresh draw counts in a fit, as a multiple of the average
_CLOUD = 10_000
_SCOUTING_SHARE = 8  # scouts may spend the budget over this
_MOST_SCOUTING = 12_000  # evaluations
_SURVEY = 8  # and that over this many further draws from the prior show them where to start
_UNCOVERED = 3.0  # how far a summit's log importance weight exceeds the particles', where the proposal misses it
_MOST_RECOVERED = 6


class Annealing(Algorithm):
    """The search that opens the automatic sampler.

    The state holds "points" `(islands, N, P)`, their log-density under the reference, "base" `(islands, N)`, and
    "excess", the log of posterior over reference. "fresh" is the share of proposals that are independent draws, and
    "odds" are the chances of each length among the rest. "hits" is the share of fresh draws accepted, and "cost" the
    evaluations that an effective draw is expected to take.
    """

    def begin(self, start: np.ndarray | None) -> State:
        width = spread(self.evaluate.draw(1024, self.rng))
        state = self.release(None if start is None else self._reference(start, width), width)
        return state | {"scout": start is None and self.size <= MOST_DIMENSIONS}

    def release(self, reference: Proposal | None, width: np.ndarray) -> State:
        """New particles from a reference, or from the prior, whose standard deviations are `width (P,)`."""
        islands = max(self.chains, _LEAST_ISLANDS)
        wanted = min(np.clip(96 * self.size, 512, 2048), max(self.budget // 100, 12 * self.size + 24))
        count = islands * max(int(wanted) // islands, 16)
        near = None if reference is None else reference.draw(np.empty(0), np.empty(0), 4 * count, self.rng)[0]
        points, prior, likelihood = self.evaluate.starts(count, self.rng, near)
        base = prior if reference is None else reference.log_density(points)
        state: State = {"reference": reference, "proposal": reference, "prior_width": width, "power": 0.0}
        state |= {"warmed": 0, "accepted": 0.0, "fresh": 0.7, "hits": 1.0, "odds": STEPS / STEPS.sum()}
        self.place(state, islands, points, base, likelihood + (prior - base))
        state["cloud"] = Cloud(points, np.ones(count), np.arange(count) * islands // count, state["excess"].ravel())
        return state

    def send_scouts(self, state: State) -> None:
        """Climb from the first particles and from more of the prior's draws, and keep the summits for later."""
        more = self.evaluate.draw(self._scouting_cost // _SURVEY, self.rng)
        points = np.vstack([state["points"].reshape(-1, self.size), more])
        density = np.append(state["base"] + state["excess"], self.evaluate.density(more))
        alive = density > -np.inf
        self._climb(state, points[alive], density[alive], state["prior_width"])

    @property
    def _scouting_cost(self) -> int:
        return min(self.budget // _SCOUTING_SHARE, _MOST_SCOUTING)

    def _climb(self, state: State, points: np.ndarray, density: np.ndarray, width: np.ndarray) -> None:
        summits = scout(self.evaluate, self.rng, points, density, width, self._scouting_cost)
        state.update(scout=False, summits=summits, highest=float(summits[1].max()))

    def found_new_slope(self, state: State) -> bool:
        """Whether a particle stands above every summit. Left alone, the population would crawl up after it."""
        affordable = self.evaluate.evaluations < self.budget / 3
        return affordable and (state["base"] + state["excess"]).max() > state.get("highest", np.inf) + _UNCOVERED

    def climb_new_slope(self, state: State) -> None:
        """Send scouts from the particles."""
        points, rows = np.unique(state["points"].reshape(-1, self.size), axis=0, return_index=True)
        self._climb(state, points, (state["base"] + state["excess"]).ravel()[rows], spread(points))

    def recover_summits(self, state: State) -> None:
        """If scouts reached high ground that the cooled particles lack, anneal again from a mixture of the two."""
        summits, heights, factors = state["summits"]
        state["summits"] = None
        points = state["points"].reshape(-1, self.size)
        density = (state["base"] + state["excess"]).ravel()
        weight = density - state["proposal"].log_density(points)
        uncovered = heights - state["proposal"].log_density(summits) > np.quantile(weight, 0.9) + _UNCOVERED
        lost = np.flatnonzero(uncovered & (heights > np.median(density) - _UNCOVERED))
        lost = lost[np.argsort(-heights[lost])[:_MOST_RECOVERED]]
        if not len(lost):
            return
        shapes = np.array(
            [laplace(self.evaluate.density, self.rng, summits[i], heights[i], factors[i])[0] for i in lost]
        )
        bumps = Mixture(
            np.full(len(lost), 1 / len(lost)), summits[lost], 1.5 * scale_factor(shapes @ shapes.swapaxes(1, 2))
        )
        even = np.ones(len(points))
        cooled = fit_mixture(points, even, partition(points, even, _MOST_RECOVERED, self.rng), 5)
        both = blend([cooled.widened(), bumps])
        state.update(self.release(Proposal(None, both, both), state["prior_width"]))

    def _reference(self, start: np.ndarray, width: np.ndarray) -> Proposal:
        distinct = np.unique(start, axis=0)
        if min(len(np.unique(column)) for column in distinct.T) < 8 * self.size + 16:  # too few to show a shape
            means = distinct[:: len(distinct) // 32 + 1]
            bumps = Mixture(
                np.full(len(means), 1 / len(means)), means, np.tile(np.diag(0.3 * width), (len(means), 1, 1))
            )
            return Proposal(None, bumps.widened(0.2, 3.0), bumps)
        count = len(start)
        cloud = Cloud(start, np.ones(count), np.arange(count) * _LEAST_ISLANDS // count, np.zeros(count))
        proposal = fit_proposal(cloud, self.rng, width)
        for _ in range(2):
            proposal = fit_proposal(cloud, self.rng, width, proposal)
        return dataclasses.replace(proposal, mixture=proposal.mixture.widened(0.1, 2.5))

    def place(self, state: State, islands: int, points: np.ndarray, base: np.ndarray, excess: np.ndarray) -> None:
        """Store the particles as islands. The first particle of an island is where its chain stands."""
        points = points.reshape(islands, -1, self.size)
        state.update(points=points, base=base.reshape(islands, -1), excess=excess.reshape(islands, -1))
        state.update(position=points[: self.chains, 0], density=(state["base"] + state["excess"])[: self.chains, 0])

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
        cloud = state["cloud"]
        weights = cloud.weights * np.exp(rise * (cloud.excess - cloud.excess.max()))
        state["cloud"] = dataclasses.replace(cloud, weights=np.minimum(weights, weights.sum() / 100))
        islands, each = excess.shape
        reach = np.cumsum(np.exp(rise * shortfall), axis=1)
        marks = (np.arange(each) + self.rng.random((islands, 1))) / each * reach[:, -1:]
        chosen = np.arange(islands)[:, None], np.stack(list(map(np.searchsorted, reach, marks)))
        self.place(state, islands, *(state[name][chosen] for name in ("points", "base", "excess")))

    def refit(self, state: State) -> None:
        """Fit the proposal to the cloud, the more cautiously the fewer fresh draws were last accepted."""
        caution = (1 - state["hits"]) ** 2
        state["proposal"] = fit_proposal(state["cloud"], self.rng, state["prior_width"], state["proposal"], caution)

    def stir(self, state: State, most: int, memory: float, discount: float = 0.0) -> None:
        """Move all particles up to `most` times, until their correlation with where they began is about `memory`.

        What is seen on the way retunes the moves and joins the cloud, whose old weights are multiplied by `discount`.
        """
        islands, each = state["base"].shape
        points, base, excess = state["points"].reshape(-1, self.size), state["base"].ravel(), state["excess"].ravel()
        weight = base + state["power"] * excess - state["proposal"].log_density(points)
        correlation, kept = np.ones(len(points)), np.append(np.sqrt(1 - STEPS**2), 0.0)
        record: list[tuple[np.ndarray, ...]] = []
        while len(record) < most and correlation.mean() > memory:
            kinds, offers, proposed = self._offers(state, points)
            new_base, new_excess = self._assess(state, offers)
            offered = new_base + state["power"] * new_excess - proposed
            accepted = self.accepts(offered - weight)
            points, weight = np.where(accepted[:, None], offers, points), np.where(accepted, offered, weight)
            base, excess = np.where(accepted, new_base, base), np.where(accepted, new_excess, excess)
            correlation *= np.where(accepted, kept[kinds], 1.0)
            record.append((kinds, accepted, offered, offers, new_excess, points, excess))
        self.place(state, islands, points, base, excess)

        kinds, accepted, offered, offers, new_excess, points, excess = map(np.concatenate, zip(*record, strict=True))
        self._tune(state, weight, kinds, accepted, offered)
        labels = np.arange(len(points)) // each % islands
        cloud = state["cloud"].joined(Cloud(points, np.full(len(points), 0.4), labels, excess), discount)
        # Importance weights show at once where the proposal is too thin; the particles take many sweeps to.
        if (fresh := (kinds == len(STEPS)) & (offered > -np.inf)).any():
            ratios = np.exp(offered[fresh] - offered[fresh].max())
            ratios = np.minimum(ratios / ratios.mean(), _HEAVIEST)
            cloud = cloud.joined(Cloud(offers[fresh], ratios, labels[fresh], new_excess[fresh]))
        state["cloud"] = cloud.thinned(_CLOUD, self.rng)

    def _offers(self, state: State, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of `points (N, P)`: its kind of move (an index into STEPS, or beyond), offer and offer's density."""
        chances = np.append((1 - state["fresh"]) * state["odds"], state["fresh"])
        kinds = self.rng.choice(len(chances), len(points), p=chances)
        local = kinds < len(STEPS)
        offers, proposed = state["proposal"].draw(points[local], STEPS[kinds[local]], int((~local).sum()), self.rng)
        back = np.argsort(np.argsort(~local, kind="stable"))
        return kinds, offers[back], proposed[back]

    def _assess(self, state: State, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The base and the excess of `points (N, P)`; where the posterior is zero they are 0 and minus infinity."""
        prior, likelihood = self.evaluate(points)
        possible, base = likelihood > -np.inf, np.zeros(len(points))
        if possible.any():
            reference = state["reference"]
            base[possible] = prior[possible] if reference is None else reference.log_density(points[possible])
        return base, likelihood + (prior - base)

    @staticmethod
    def _tune(state: State, weight: np.ndarray, kinds: np.ndarray, accepted: np.ndarray, offered: np.ndarray) -> None:
        """Share proposals out by how fast each kind of move makes a particle forget where it was."""
        tried, taken = (np.bincount(kinds, counted, len(STEPS) + 1) for counted in (None, accepted))
        rates = (taken + 0.1) / (tried + 2)
        gain, reach = rates[:-1] * (1 - np.sqrt(1 - STEPS**2)), rates[:-1] * STEPS**0.5
        # A little goes by reach, which keeps short steps alive for corners that the proposal fits badly.
        state["odds"] = 0.6 * gain / gain.sum() + 0.4 * reach / reach.sum()
        state["fresh"] = float(np.clip(rates[-1] / (rates[-1] + 0.4 * gain.max()), 0.25, 0.8))
        state["hits"] = float(rates[-1])
        escape = 0.1 * (1 - state["fresh"]) * (state["odds"] @ gain)
        state["cost"] = _cost(weight, offered[kinds == len(STEPS)], state["fresh"], escape)


def _cost(held: np.ndarray, offered: np.ndarray, fresh: float, escape: float) -> float:
    """Evaluations for one effective draw: about twice the time that a chain stays put, averaged over the posterior.

    Points that outweigh nearly all fresh draws set the pace. They show up among the particles or among the draws,
    so the average is taken over each.

    Args:
        held: `(N,)` log importance weights of the particles.
        offered: `(M,)` those of fresh draws.
        fresh: The share of proposals that are fresh draws.
        escape: The rate at which local moves carry a chain away.
    """
    top = max(held.max(), offered.max(initial=-np.inf))
    held, offered = np.exp(held - top) + 1e-200, np.sort(np.exp(np.append(offered, -np.inf) - top)) + 1e-200
    acceptance = (np.cumsum(offered) + offered * np.arange(len(offered))[::-1]) / len(offered)  # times the weight
    stays = [1 / (fresh * np.interp(w, offered, acceptance) / w + escape) for w in (held, offered)]
    return float(2 * max(stays[0].mean(), np.average(stays[1], weights=offered), 1.0) - 1)
