"""The weights' moments at many queries, a block at a time, here or on an executor."""

from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import require_memory
from torchfgp._parallel import run_tasks
from torchfgp._support import progress


def moments_in_blocks(model: Any, unit: Tensor, groups: int, executor: Any, **options: Any) -> tuple[Tensor, Tensor]:
    """`model.moments(unit, **options)`: means and variances (Q, R) at points (Q, d) of the unit cube.

    `groups` is how many GPs a query is solved for, which sizes the blocks. Queries that require gradients stay here.
    """
    queries = len(unit)
    require_memory(
        6 * queries * model.weights.shape[1], f"{queries:,} predictions", "predict in blocks of rows", unit.device
    )
    executor = None if unit.requires_grad else executor
    blocks, parts = unit.split(max(256, 2**16 // groups // (1 if executor is None else 8))), []
    if len(blocks) == 1:
        return model.moments(unit, **options)
    with progress("predicting", queries) as bar:
        for part in run_tasks(executor, _moments, model, ((block.clone(), options) for block in blocks)):
            parts.append(part)
            bar.update(len(part[0]))
    means, variances = zip(*parts, strict=True)
    return torch.cat(means), torch.cat(variances)


def _moments(model: Any, task: tuple[Tensor, dict[str, Any]]) -> tuple[Tensor, Tensor]:
    return model.moments(task[0], **task[1])
