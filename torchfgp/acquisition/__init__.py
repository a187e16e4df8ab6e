"""Active learning: choosing the next runs, and a loop that makes them.

The BoTorch acquisition functions and model are in `torchfgp.acquisition.botorch`. Nothing here imports it, because
importing BoTorch changes GPyTorch's settings for the whole process.
"""

from torchfgp.acquisition.campaign.learner import Campaign
from torchfgp.acquisition.campaign.loop import learn
from torchfgp.acquisition.criteria.criterion import CRITERIA, Criterion
from torchfgp.acquisition.suggestion import Suggestion, suggest
from torchfgp.acquisition.two_stage import two_stage_design

__all__ = ["CRITERIA", "Campaign", "Criterion", "Suggestion", "learn", "suggest", "two_stage_design"]
