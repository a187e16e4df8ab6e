"""Active learning: choosing the next runs, and a loop that makes them.

The BoTorch acquisition functions and model are in `torchfgp.acquisition.botorch`. Nothing here imports it, because
importing BoTorch changes GPyTorch's settings for the whole process.
"""

from torchfgp.acquisition.criteria import CRITERIA
from torchfgp.acquisition.suggestion import Suggestion, suggest

__all__ = ["CRITERIA", "Suggestion", "suggest"]
