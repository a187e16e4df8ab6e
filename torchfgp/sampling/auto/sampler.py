"""The automatic sampler: search by annealing, learn a proposal, then run independent chains that draw from it."""

import math

import numpy as np

from torchfgp.sampling.algorithm import State
from torchfgp.sampling.auto.annealing import STEPS, Annealing
from torchfgp.sampling.auto.proposal import Cloud
from torchfgp.sampling.diagnostics import GOAL_ESS
from torchfgp.sampling.run import Run

_BURN_IN = 200


class Auto(Annealing):
    """Warm-up cools islands of particles to the posterior, refines the proposal, and starts a chain from each island.

    After warm-up the proposal and the moves are fixed and the chains never interact, so each is a Markov chain that
    leaves the posterior invariant whatever the proposal is like.
    """

    def adapt(self, state: State) -> bool:
        if state.get("scout"):
            self.send_scouts(state)
        elif state["power"] < 1:
            self._anneal(state)
        elif state.get("summits") is not None:
            self.recover_summits(state)
        elif state.get("sweeps") is None and self.found_new_slope(state):
            self.climb_new_slope(state)
        elif state.get("sweeps") is None:
            self._refine(state)
        elif self.warming(state, _BURN_IN):
            steps = min(state["tries"] + 1, (self.warmup or _BURN_IN) - state["warmed"])
            self._sweep(state, steps - 1)
            state["warmed"] += steps
        else:
            return False
        return True

    def step(self, state: State) -> None:
        state["accepted"] += sum(self._sweep(state, state["tries"]) for _ in range(state["sweeps"])) / state["sweeps"]

    def reconsider(self, state: State, run: Run) -> bool:
        """Chains that mix far worse than planned have met a place that the proposal misses: learn from their draws."""
        spent = self.evaluate.evaluations
        if not 1.4 * state["planned_at"] < spent < 0.4 * self.budget or not run.ess.min() < GOAL_ESS / 2:
            return False
        points, density = run.draws.reshape(-1, self.size), run.log_density.ravel()
        islands, each = state["population"]
        labels = np.arange(len(points)) * islands // len(points)
        weights = np.full(len(points), 4 * islands * each / len(points))
        state["cloud"] = Cloud(points, weights, labels, np.zeros(len(points))).thinned(4 * islands * each, self.rng)
        chosen = np.linspace(0, len(points) - 1, islands * each).astype(int)
        self.place(state, islands, points[chosen], density[chosen], np.zeros(len(chosen)))
        observed = (spent - state["planned_at"]) / run.ess.min()
        state.update(sweeps=None, learnt=0, cost=observed, warmed=0, accepted=0.0)
        return True

    def _anneal(self, state: State) -> None:
        spent = self.evaluate.evaluations / self.budget
        self.cool(state, 0.5 if spent < 0.4 else 0.2 if spent < 0.8 else 0.0)
        if spent >= 0.8:
            state["problems"] = [
                f"the search for the posterior's modes was cut short by the budget of {self.budget:,} evaluations; "
                "sample again with a larger budget"
            ]
        self.refit(state)
        self.stir(state, 6 if spent < 0.3 else 2, 0.35)

    def _refine(self, state: State) -> None:
        """Move the particles and refit, until learning has cost about as much as sampling then will."""
        learnt, cost, before = state.get("learnt", 0), state["cost"], self.evaluate.evaluations
        doubt = max(cost, state.get("earlier_cost", 0.0))  # one lucky estimate should not end the learning
        room = int(0.5 * self.budget - before) // state["base"].size
        if doubt < 8 or learnt > 1.25 * GOAL_ESS * doubt or room < 1:
            self._plan(state)
            return
        sweeps = int(np.clip(learnt // (3 * state["base"].size), min(10, cost / 2 + 1), 64))
        self.stir(state, min(sweeps, room), 0.0, discount=0.8)
        self.refit(state)
        state.update(learnt=learnt + self.evaluate.evaluations - before, earlier_cost=cost)

    def _plan(self, state: State) -> None:
        """Fix the work that goes into a draw, and let go of all particles but one a chain."""
        total = self.chains * (self.draws or 200)
        wanted = state["cost"] * (1 / 4 if self.draws is None else min(2.0, 4 * GOAL_ESS / total))
        moves = min(wanted, (self.budget - self.evaluate.evaluations) / total)
        tries = 1 if state["fresh"] < 0.45 else 3 if state["fresh"] < 0.6 or moves < 3 else 7
        state.update(tries=tries, sweeps=max(int(moves / (tries + 1) + 0.25), 1), weighed=0, total_weight=-np.inf)
        state["weight"] = state["density"] - state["proposal"].log_density(state["position"])
        state.update(planned_at=self.evaluate.evaluations, population=state["base"].shape)
        state |= dict.fromkeys(("points", "base", "excess", "cloud", "reference"))

    def _sweep(self, state: State, tries: int) -> float:
        """Offer each chain a local move and then `tries` independent draws, all evaluated in one batch.

        Returns the share accepted. The independent draws also estimate the evidence, by importance sampling.
        """
        steps = STEPS[np.searchsorted(np.cumsum(state["odds"][:-1]), self.rng.random(self.chains))]
        offers, proposed = state["proposal"].draw(state["position"], steps, tries * self.chains, self.rng)
        densities = self.evaluate.density(offers)
        weights = np.concatenate([state["weight"], densities - proposed])
        bars = (weights[self.chains :] + self.rng.standard_exponential(len(offers))).tolist()
        held, heights, accepted = list(range(self.chains)), weights.tolist(), 0
        for offer, bar in enumerate(bars):
            if bar > heights[held[offer % self.chains]]:
                held[offer % self.chains] = self.chains + offer
                accepted += 1
        state["position"] = np.vstack([state["position"], offers])[held]
        state.update(density=np.concatenate([state["density"], densities])[held], weight=weights[held])
        state["weighed"] += tries * self.chains
        state["total_weight"] = float(np.logaddexp.reduce(weights[2 * self.chains :], initial=state["total_weight"]))
        state["log_evidence"] = state["total_weight"] - math.log(max(state["weighed"], 1))
        return accepted / len(offers)
