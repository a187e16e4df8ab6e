"""Stochastic variational inference with Pyro: a full-covariance Gaussian for each chain. Importing it loads Pyro."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor

from torchfgp.sampling.algorithm import Algorithm, State
from torchfgp.sampling.climbing import fresh_searches, laplace
from torchfgp.sampling.coverage import mismatch

_BLOCK = 25  # optimiser steps between changes of coordinates
_PARTICLES = 4
_turn = threading.RLock()


@contextlib.contextmanager
def _own_pyro() -> Iterator[None]:
    """Pyro has one parameter store and one stack of handlers a process: hide the user's, and let threads take turns."""
    with _turn, pyro.poutine.block(), pyro.get_param_store().scope():
        yield


class Variational(Algorithm):
    """Each chain fits its own Gaussian and then draws from it, so R-hat shows whether independent fits agree.

    A fit starts from a Laplace approximation. Each block of steps works in the coordinates that whiten the Gaussian so
    far, which makes one learning rate suit any posterior.
    """

    stride = 10

    def begin(self, start: np.ndarray | None) -> State:
        search = fresh_searches(self.evaluate, self.rng, self.chains, start)
        search.climb(self.budget // 3)
        rows = zip(search.best, search.best_density, search.factor, strict=True)
        factor = np.stack([laplace(self.evaluate.density, self.rng, *row)[0] for row in rows])
        state = {"position": search.best, "density": search.best_density, "warmed": 0, "accepted": 0.0}
        return state | {"mean": search.best, "factor": factor}

    def adapt(self, state: State) -> bool:
        planned = 400 if self.warmup is None else self.warmup
        if self.warming(state, planned):
            steps = min(_BLOCK, planned - state["warmed"])
            self._optimise(state, steps, 0.1 * 0.02 ** (state["warmed"] / planned))
            state["warmed"] += steps
        elif "problems" not in state:
            state["problems"] = self._judge(state)
        else:
            return False
        return True

    def step(self, state: State) -> None:
        noise = self.rng.standard_normal((self.chains, self.size, 1))
        position = state["mean"] + (state["factor"] @ noise)[..., 0]
        density = self.evaluate.density(position)
        possible = density > -np.inf
        state["position"] = np.where(possible[:, None], position, state["position"])
        state["density"] = np.where(possible, density, state["density"])
        state["accepted"] += float(possible.mean())

    def _optimise(self, state: State, steps: int, rate: float) -> None:
        mean, factor = (torch.from_numpy(state[name]) for name in ("mean", "factor"))

        def gaussian() -> tuple[Tensor, Tensor]:
            shift, shape = pyro.param("shift", torch.zeros_like(mean)), pyro.param("shape", torch.zeros_like(factor))
            return shift, shape.tril(-1) / self.size**0.5 + torch.diag_embed(shape.diagonal(0, 1, 2).exp())

        def guide() -> None:
            shift, lower = gaussian()
            noise = torch.from_numpy(self.rng.standard_normal((_PARTICLES, self.chains, self.size, 1)))
            white = shift + (lower @ noise)[..., 0]
            # With the parameters held fixed in the density, the gradient has no noise once the fit is exact.
            held = dist.MultivariateNormal(shift.detach(), scale_tril=lower.detach(), validate_args=False)
            pyro.sample("white", dist.Delta(white, held.log_prob(white).sum(), event_dim=3))

        def model() -> None:
            flat = dist.Normal(mean.new_zeros(_PARTICLES, *mean.shape), 1.0).to_event(3).mask(False)
            points = (mean + (factor @ pyro.sample("white", flat)[..., None])[..., 0]).reshape(-1, self.size)
            density, slope = map(torch.from_numpy, self.evaluate.gradient(points.detach().numpy()))
            pyro.factor("density", density.nan_to_num(neginf=0.0).sum() + (slope * (points - points.detach())).sum())

        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"), _own_pyro():
            svi = SVI(model, guide, pyro.optim.PyroOptim(torch.optim.Adam, {"lr": rate}), Trace_ELBO())
            for _ in range(steps):
                svi.step()
            shift, lower = (part.detach().numpy() for part in gaussian())
        state.update(mean=state["mean"] + (state["factor"] @ shift[..., None])[..., 0], factor=state["factor"] @ lower)

    def _judge(self, state: State) -> list[str]:
        """Importance weights are even only where the Gaussian is close to the posterior."""
        noise = self.rng.standard_normal((self.chains, 256, self.size))
        density = self.evaluate.density(state["mean"][:, None] + noise @ state["factor"].swapaxes(1, 2))
        log_weights = np.maximum(density, -1e300) + 0.5 * (noise**2).sum(2)
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        share = float(np.median(weights.mean(1) ** 2 / (weights**2).mean(1)))
        if share >= 0.5:  # one fit stands for all, since R-hat reports fits that differ
            flaw = mismatch(self.evaluate, self.rng, state["mean"][0], state["factor"][0], state["mean"])
            return [] if flaw is None else [f"SVI's Gaussian cannot be trusted, because {flaw}; use sampler='auto'"]
        return [
            f"the posterior is far from the Gaussian that SVI fitted (importance sampling from it is {share:.0%} "
            "efficient), so its intervals are likely too narrow; use sampler='auto'"
        ]
