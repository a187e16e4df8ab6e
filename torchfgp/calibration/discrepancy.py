"""The user's choice of discrepancy, and its functions over the output domain."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor, require_choice, require_count, require_finite
from torchfgp._storage import stored
from torchfgp._types import ArrayLike, StationaryKernel
from torchfgp.bases.interpolation import interpolation_matrix
from torchfgp.bases.splines import BSpline
from torchfgp.calibration.arrays import tensor
from torchfgp.errors import InputError
from torchfgp.gp.kernels import require_kernel

BasisName: TypeAlias = Literal["gp", "constant", "linear", "bspline", "bumps", "independent"]
Method: TypeAlias = Literal["integrated", "algorithm3"]
BASES = get_args(BasisName)
METHODS = get_args(Method)
_MOST_INDEPENDENT = 1024  # outputs that can each have a function of their own
_INDEPENDENT_BY_DEFAULT = 64  # and that "gp" gives one, where they have no coords


@stored("calibration.Discrepancy")
@dataclass(frozen=True, eq=False)
class Discrepancy:
    """A systematic difference between the simulator and reality: a basis whose weights are GPs over the controls.

    Args:
        basis: "constant", "linear", "bspline", "bumps" (Gaussian), "independent" (one function for each output), or
            your own (functions, *shape) values on the simulator's grid. "gp" takes bumps where the emulator has coords,
            and otherwise "independent".
        size: Functions along each axis, for "bspline" and "bumps". By default 8 on a line, 5 in a plane, else 3.
        kernel: The correlation of the weights over the controls, each scaled to [0, 1]: a stationary GPyTorch kernel.
            Its parameters that have priors are inferred, and the others stand as they are. A prior on the outputscale
            of the whole kernel is that of `discrepancy_sd` squared. By default it is Gaussian, with an inferred
            lengthscale for each control.
        method: "integrated" takes the weights out of the likelihood exactly. "algorithm3" fits them to each
            proposal's residuals and then scores those same residuals, as the FlaGP paper does.

    Example:
        >>> rough = gpytorch.kernels.MaternKernel(1.5, lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 6.0))
        >>> posterior = calibrate(emulator, observed, discrepancy=Discrepancy("linear", kernel=rough))
    """

    basis: BasisName | ArrayLike = "gp"
    _: KW_ONLY
    size: int | None = None
    kernel: StationaryKernel | None = None
    method: Method = "integrated"

    def __post_init__(self) -> None:
        if isinstance(self.basis, str):
            require_choice(self.basis, "discrepancy", BASES)
        else:
            object.__setattr__(self, "basis", as_tensor(self.basis, "discrepancy", CPU).detach().clone())
            assert isinstance(self.basis, Tensor)
            require_finite(self.basis, "discrepancy")
        if self.size is not None:
            require_count(self.size, "size", 2)
            if not isinstance(self.basis, str) or self.basis not in ("gp", "bspline", "bumps"):
                raise InputError("size applies to the 'bspline' and 'bumps' bases only; leave it out")
        if isinstance(self.kernel, str):
            raise InputError("kernel must be a stationary GPyTorch kernel; leave it out to infer a Gaussian one")
        if self.kernel is not None:
            require_kernel(self.kernel)
        require_choice(self.method, "method", METHODS)


def read_discrepancy(value: Any) -> Discrepancy | None:
    """A word or a basis as a `Discrepancy`."""
    if isinstance(value, bool):
        raise InputError(f"discrepancy={value} is not known; give None, 'gp', a basis or a Discrepancy")
    if isinstance(value, str) and value == "algorithm3":
        return Discrepancy(method="algorithm3")
    return value if value is None or isinstance(value, Discrepancy) else Discrepancy(value)


class Shapes:
    """The p discrepancy functions, scaled so that unit weights give a discrepancy of root mean square 1.

    Args:
        choice: The user's choice.
        outputs: The emulator's output space.
        spread: (D,) the ensemble's standard deviation at each output.
    """

    def __init__(self, choice: Discrepancy, outputs: Any, spread: np.ndarray) -> None:
        self.grid = None if outputs.coords is None else as_numpy(outputs.coords)
        self.kind: str = choice.basis if isinstance(choice.basis, str) else "own"
        self.size = choice.size
        if self.kind == "gp":
            self.kind = "bumps" if self.grid is not None or len(spread) > _INDEPENDENT_BY_DEFAULT else "independent"
        # Without coords, an output's place is its index.
        self.places = np.indices(outputs.shape or (1,)).reshape(-1, len(spread)).T * 1.0
        self.places = self.places if self.grid is None else self.grid
        if self.kind == "own":
            assert isinstance(choice.basis, Tensor)
            values = _own_basis(as_numpy(choice.basis), tuple(outputs.shape))
        elif self.kind == "independent":
            if len(spread) > _MOST_INDEPENDENT:
                raise InputError(f"discrepancy='independent' would need {len(spread)} functions; use 'bumps'")
            # Outputs without coords may be in any units, so only a constant one borrows the size of the others.
            own = spread > (1e-14 * np.abs(as_numpy(outputs.mean)) if self.grid is None else 1e-3 * spread.max())
            values = np.diag(np.where(own, spread, 1e-3 * spread.max()) if spread.any() else spread + 1)
        else:
            values = self._formula(self.places)
        self.norm = math.sqrt((values**2).sum(0).mean())
        self.on_grid = values / self.norm

    def at(self, coords: np.ndarray | None) -> np.ndarray:
        """(p, N) values at (N, q) points, or on the simulator's grid."""
        if coords is None:
            return self.on_grid
        if self.kind in ("own", "independent"):
            return (interpolation_matrix(tensor(self.places), tensor(coords)) @ self.on_grid.T).T
        return self._formula(coords) / self.norm

    def _formula(self, points: np.ndarray) -> np.ndarray:
        low, extent = self.places.min(0), np.ptp(self.places, axis=0)
        varied = extent > 0
        if self.kind == "constant" or not varied.any():
            return np.ones((1, len(points)))
        unit = (points - low)[:, varied] / extent[varied]
        if self.kind == "linear":
            return np.vstack([np.ones(len(unit)), math.sqrt(12) * (unit.T - 0.5)])
        wanted = self.size or {1: 8, 2: 5}.get(unit.shape[1], 3)
        sizes = [min(wanted, len(np.unique(axis))) for axis in self.places.T[varied]]
        if self.kind == "bspline":
            functions = BSpline(tuple(sizes)).build(tensor(self.places[:, varied]))
            return as_numpy(functions(tensor(points[:, varied])))
        # Bumps a standard deviation apart, rescaled to the same prior variance at every point.
        centres = np.indices(sizes).reshape(len(sizes), -1).T
        bumps = np.exp(-0.5 * cdist(centres, unit * (np.array(sizes) - 1), "sqeuclidean"))
        return bumps / np.linalg.norm(bumps, axis=0)


def _own_basis(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    if values.shape != shape and values.shape[1:] not in (shape, (size,)):
        hint = "; transpose it" if values.ndim == 2 and len(values) == size else ""
        raise InputError(
            f"the discrepancy basis has shape {values.shape}; give one function a row, each with the emulator's "
            f"output shape {shape}{hint}"
        )
    if not values.any():
        raise InputError("the discrepancy basis is empty or zero everywhere; give at least one function")
    return values.reshape(-1, size)
