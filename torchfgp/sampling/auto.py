"""The automatic sampler: search by annealing, learn a mixture, then run independent chains that propose from it."""

import numpy as np

from torchfgp.sampling import diagnostics
from torchfgp.sampling.algorithm import State
from torchfgp.sampling.annealing import STEPS, Annealing
from torchfgp.sampling.mixture import fit_mixture
from torchfgp.sampling.run import GOAL_ESS


class Auto(Annealing):
    """Warm-up cools islands of particles to the posterior, refines the mixture, and starts a chain from each island.

    After warm-up the mixture and the odds of each step length are fixed, and the chains never interact.
    """

    stride = 10

    def adapt(self, state: State) -> bool:
        if state["power"] < 1:
            self.cool(state, 0.5)
            state["mixture"] = fit_mixture(state["points"], self.rng, state["mixture"])
            self.stir(state, 10, 0.3)
        elif state.get("refined", 0) < 3:
            history = state["history"] = (*state.get("history", ()), *self.stir(state, 6, 0.2)[::-2])
            state["mixture"] = fit_mixture(np.concatenate(history, 1), self.rng, state["mixture"])
            state["refined"] = state.get("refined", 0) + 1
        elif "proposal" not in state:
            state.update(proposal=state["mixture"].widened(), history=())
        elif self.warming(state, 300):
            self._move(state)
            state["warmed"] += 1
            state["history"] = (*state["history"], state["position"])
        elif "thinning" not in state:
            pilot = np.stack(state["history"] or [state["position"]], 1)
            time = np.nan_to_num(pilot[..., 0].size / diagnostics.ess(pilot).min(), nan=10)
            wanted = time / 4 if self.draws is None else min(time, 2 * GOAL_ESS * time / (self.chains * self.draws))
            state.update(thinning=int(np.ceil(wanted)), history=())
        else:
            return False
        return True

    def step(self, state: State) -> None:
        state["accepted"] += float(np.mean([self._move(state) for _ in range(state["thinning"])]))

    def _move(self, state: State) -> float:
        steps = STEPS[np.searchsorted(np.cumsum(state["odds"][:-1]), self.rng.random(self.chains))]
        moved, correction = state["proposal"].propose(state["position"], steps, self.rng)
        density = self.evaluate.density(moved)
        accepted = self.accepts(density - state["density"] + correction)
        state["position"] = np.where(accepted[:, None], moved, state["position"])
        state["density"] = np.where(accepted, density, state["density"])
        return np.count_nonzero(accepted) / self.chains
