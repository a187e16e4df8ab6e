"""The No-U-Turn sampler (Hoffman and Gelman, 2014) with multinomial draws, for chains that share gradient calls."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchfgp.errors import NumericalError
from torchfgp.sampling.algorithm import Algorithm, State, covariance, scale_factor, spread

_DEEPEST = 8  # so a draw costs at most 255 gradients
_DIVERGENT = 1000.0
_WANTED_ACCEPTANCE = 0.8


class _Point(NamedTuple):
    position: np.ndarray
    momentum: np.ndarray  # whitened by the metric
    density: float
    slope: np.ndarray


class _Tree(NamedTuple):
    first: _Point
    last: _Point
    choice: _Point
    log_weight: float
    momentum: np.ndarray  # summed over its points
    ended: bool


# Yields each position whose log-density and gradient it needs, and is sent them.
_Growth = Generator[np.ndarray, tuple[float, np.ndarray], _Tree]


@dataclass
class _Trajectory:
    """One chain's transition, written as a generator so that all chains' gradients are found in one batch."""

    rng: np.random.Generator
    factor: np.ndarray
    step: float
    start: _Point
    leaps: int = 0
    acceptance: float = 0.0
    diverged: bool = False

    def grow(self) -> _Growth:
        tree, direction = _Tree(self.start, self.start, self.start, 0.0, self.start.momentum, False), 1
        for depth in range(_DEEPEST):
            if self.rng.random() < 0.5:
                tree, direction = tree._replace(first=tree.last, last=tree.first), -direction
            branch = yield from self._branch(tree.last, direction * self.step, depth)
            if branch.ended:
                break
            tree = self._join(tree, branch, favour_new=True)
            if tree.ended:
                break
        return tree

    def _branch(self, edge: _Point, step: float, depth: int) -> _Growth:
        if depth == 0:
            return (yield from self._leap(edge, step))
        near = yield from self._branch(edge, step, depth - 1)
        if near.ended:
            return near
        far = yield from self._branch(near.last, step, depth - 1)
        return far if far.ended else self._join(near, far, favour_new=False)

    def _leap(self, edge: _Point, step: float) -> _Growth:
        halfway = edge.momentum + step / 2 * edge.slope @ self.factor
        position = edge.position + step * self.factor @ halfway
        density, slope = yield position
        momentum = halfway + step / 2 * slope @ self.factor
        gain = density - self.start.density - (momentum @ momentum - self.start.momentum @ self.start.momentum) / 2
        diverged = not gain > -_DIVERGENT
        self.leaps, self.diverged = self.leaps + 1, self.diverged or diverged
        self.acceptance += 0.0 if diverged else np.exp(min(gain, 0.0))
        point = _Point(position, momentum, density, slope)
        return _Tree(point, point, point, gain, momentum, diverged)

    def _join(self, old: _Tree, new: _Tree, *, favour_new: bool) -> _Tree:
        log_weight = np.logaddexp(old.log_weight, new.log_weight)
        log_chance = new.log_weight - (old.log_weight if favour_new else log_weight)
        choice = new.choice if log_chance > -self.rng.standard_exponential() else old.choice
        spans = (
            (old.momentum + new.momentum, old.first, new.last),
            (old.momentum + new.first.momentum, old.first, new.first),
            (old.last.momentum + new.momentum, old.last, new.last),
        )
        turned = any(total @ one.momentum <= 0 or total @ other.momentum <= 0 for total, one, other in spans)
        return _Tree(old.first, new.last, choice, log_weight, spans[0][0], turned)


class NoUTurn(Algorithm):
    """NUTS with a step size and a dense metric for each chain, learnt in warm-up over windows that double."""

    def begin(self, start: np.ndarray | None) -> State:
        points, prior, likelihood = self.evaluate.starts(32 * self.chains, self.rng, start)
        best = (prior + likelihood).reshape(self.chains, -1).argmax(1) + 32 * np.arange(self.chains)
        density, slope = self.evaluate.gradient(points[best])
        if not np.isfinite(density).all():
            raise NumericalError("the gradient is not finite where the chains start; use sampler='auto'")
        factor = np.tile(np.diag(spread(points)), (self.chains, 1, 1))
        state = {"position": points[best], "density": density, "slope": slope, "factor": factor, "window": ()}
        state |= {"warmed": 0, "accepted": 0.0, "divergences": 0, "tuned": 0}
        return state | {"step": 1 / np.maximum(np.abs(slope * spread(points)).max(1), 4.0) ** 0.5}

    def adapt(self, state: State) -> bool:
        planned = 300 if self.warmup is None else self.warmup
        if not self.warming(state, planned):
            return False
        acceptance, _ = self._move(state)
        state["warmed"] += 1
        state["tuned"] += 1
        state["step"] = state["step"] * np.exp(2 * (acceptance - _WANTED_ACCEPTANCE) / state["tuned"] ** 0.6)
        state["window"] = (*state["window"], (state["position"], state["slope"]))
        if state["warmed"] in {int(0.8 * planned) >> halvings for halvings in range(6)} and len(state["window"]) >= 7:
            self._learn_metric(state)
        return True

    def step(self, state: State) -> None:
        acceptance, divergences = self._move(state)
        state["accepted"] += float(acceptance.mean())
        state["divergences"] += divergences

    def recognises(self, position: np.ndarray, density: np.ndarray) -> bool:
        """Ask the differentiable path, which gave those values; a sharp likelihood magnifies rounding."""
        return np.allclose(self.evaluate.gradient(position)[0], density, rtol=1e-6, atol=1e-3)

    def _learn_metric(self, state: State) -> None:
        """The geometric mean of the positions' covariance and the inverse of the gradients' covariance.

        For a Gaussian that is the true covariance, however little of it the chain has yet seen.
        """
        positions, slopes = (np.stack(part, axis=1) for part in zip(*state["window"], strict=True))
        factor, identity = state["factor"], np.eye(self.size)
        moved = covariance(positions @ np.linalg.inv(factor).swapaxes(1, 2)) + 1e-5 * identity
        root = scale_factor(covariance(slopes @ factor) + 1e-5 * identity)
        values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ moved @ root)
        axes = np.linalg.solve(root.swapaxes(1, 2), vectors) * np.maximum(values, 1e-12)[:, None] ** 0.25
        state.update(factor=factor @ axes, window=(), tuned=0, step=np.full(self.chains, self.size**-0.25))

    def _move(self, state: State) -> tuple[np.ndarray, int]:
        """One transition of every chain; returns the `(chains,)` acceptance rates and the number that diverged."""
        momenta = self.rng.standard_normal(state["position"].shape)
        starts = map(_Point, state["position"], momenta, state["density"], state["slope"])
        paths = [_Trajectory(self.rng, *row) for row in zip(state["factor"], state["step"], starts, strict=True)]
        growths = [path.grow() for path in paths]
        waiting, ends = {chain: next(growth) for chain, growth in enumerate(growths)}, {}
        while waiting:
            answers = zip(*self.evaluate.gradient(np.stack(list(waiting.values()))), strict=True)
            for chain, answer in zip(list(waiting), answers, strict=True):
                try:
                    with np.errstate(over="ignore", invalid="ignore"):
                        waiting[chain] = growths[chain].send(answer)
                except StopIteration as finished:
                    ends[chain] = finished.value.choice
                    del waiting[chain]
        for name in ("position", "density", "slope"):
            state[name] = np.array([getattr(ends[chain], name) for chain in range(self.chains)])
        return np.array([path.acceptance / path.leaps for path in paths]), sum(path.diverged for path in paths)
