"""The bridge to Pyro: an `MCMCKernel` that advances all chains of a run as one batch. Importing it loads Pyro."""

import inspect
from collections.abc import Callable

import numpy as np
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor


class _Finished(Exception):
    """Ends Pyro's loop, whose length is otherwise fixed in advance."""


class BatchKernel(MCMCKernel):
    """A kernel whose one site, "position" `(chains, P)`, holds every chain.

    Args:
        position: Where the chains are now.
        advance: Moves the chains and returns their position, or None once the run is complete.
    """

    def __init__(self, position: np.ndarray, advance: Callable[[], np.ndarray | None]) -> None:
        self.transforms: dict[str, object] = {}
        self._advance, self._initial = advance, {"position": torch.from_numpy(position.copy())}

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return self._initial

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._initial = params

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        position = self._advance()
        if position is None:
            raise _Finished
        return {"position": torch.from_numpy(position)}

    def run(self) -> None:
        """Have `pyro.infer.MCMC` step this kernel until the run is complete."""
        # `MCMC.run` is wrapped in one handler for the whole process, which refuses a second thread. No site needs it.
        run = inspect.unwrap(MCMC.run)
        try:
            while True:
                run(MCMC(self, num_samples=1000, warmup_steps=0, disable_progbar=True, disable_validation=None))
        except _Finished:
            return
