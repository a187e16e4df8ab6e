"""Simulators that are programs of their own: written to through a template, and read from a file."""

from torchfgp.programs.process import RunError
from torchfgp.programs.program import Program

__all__ = ["Program", "RunError"]
