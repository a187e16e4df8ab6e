"""The emulator as a BoTorch model, and the criteria as BoTorch acquisition functions.

Importing this package imports BoTorch, which changes GPyTorch's solver settings for the whole process. torchfgp's own
results do not depend on those settings.
"""

from torchfgp.acquisition.botorch.functions import IMSPE, Maximin, MaxVariance, ScaledMaximin
from torchfgp.acquisition.botorch.model import EmulatorModel

__all__ = ["IMSPE", "EmulatorModel", "MaxVariance", "Maximin", "ScaledMaximin"]
