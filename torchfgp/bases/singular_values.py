"""The basis that makes `Emulator` the full svdGP of Zhang, Lin and Ranjan."""

from dataclasses import dataclass

from torch import Tensor

from torchfgp._checks import require_fraction
from torchfgp._storage import stored
from torchfgp.bases.pca import PCA
from torchfgp.bases.rows import Rows


def leading(singular: Tensor, threshold: float) -> Tensor:
    """Equation 2: the fewest of the descending values (..., k), and at least one, whose share exceeds `threshold`."""
    kept = (singular.cumsum(-1) - singular <= threshold * singular.sum(-1, keepdim=True)) & (singular > 0)
    kept[..., 0] = True
    return kept


@stored("emulators.SingularValuePCA")
@dataclass(frozen=True)
class SingularValuePCA(PCA):
    """The principal components whose singular values, not their squares, exceed a share of the sum of all."""

    threshold: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fraction(self.threshold, "threshold")

    @property
    def sized(self) -> bool:
        return True

    def axes(self, rows: Rows, total: float, seed: int) -> Tensor:
        every = PCA(min(rows.shape), method="gram").axes(rows, total, seed)
        return every[leading((rows.whole() @ every.T).norm(dim=0), self.threshold)]
