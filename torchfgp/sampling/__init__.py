"""Samplers and optimisers for any batched log-density; see docs/methods/samplers.md."""

from torchfgp.sampling.auto import proposal  # noqa: F401 (registers its classes, so that saved runs load)
from torchfgp.sampling.diagnostics import ess, rhat, tail_ess
from torchfgp.sampling.driver import SAMPLERS, extend, sample
from torchfgp.sampling.mode import Mode, find_mode
from torchfgp.sampling.run import Run
from torchfgp.sampling.target import Target

__all__ = ["SAMPLERS", "Mode", "Run", "Target", "ess", "extend", "find_mode", "rhat", "sample", "tail_ess"]
