"""Choosing the next runs."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchfgp._checks import as_numpy, require_count
from torchfgp._names import numbered
from torchfgp._ranges import BoundsLike
from torchfgp._types import ArrayLike
from torchfgp.acquisition.criteria.criterion import Criterion, CriterionName, read_criterion
from torchfgp.acquisition.picking import Request, pick_runs
from torchfgp.acquisition.posterior_points import Draws
from torchfgp.acquisition.region import Feasible, Region
from torchfgp.emulators.adapter import EmulatorLike, as_emulator
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import UnsupportedError

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Suggestion:
    """The runs to do next, in the order in which they were picked.

    Attributes:
        x: Their inputs (n, inputs), in the user's units and the emulator's column order. A text level is its code.
        index: Their rows (n,) among the candidates, or None if none were given.
        scores: The criterion (n,) at each, given the picks before it.
    """

    x: Tensor
    index: Tensor | None
    scores: Tensor
    _inputs: InputSpace | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def to_pandas(self) -> "pandas.DataFrame":
        """The runs with the inputs' names, levels by name and whole numbers as integers, indexed by `index` if any."""
        import pandas as pd

        if self._inputs is None:
            frame = pd.DataFrame(as_numpy(self.x), columns=numbered(self.x.shape[1]), copy=True)
        else:
            frame = self._inputs.to_frame(self.x)
        return frame if self.index is None else frame.set_axis(self.index.tolist())


def suggest(
    emulator: EmulatorLike,
    n: int = 1,
    *,
    criterion: CriterionName | Criterion = "imspe",
    candidates: ArrayLike | None = None,
    integration: ArrayLike | Draws | None = None,
    bounds: BoundsLike | None = None,
    feasible: Feasible | None = None,
    pending: ArrayLike | None = None,
    components: int | None = None,
    output_weights: ArrayLike | None = None,
    seed: int = 0,
    repeats: bool | None = None,
) -> Suggestion:
    """Pick the next runs one after another, each given the earlier ones. After Ctrl-C it returns those it has.

    Pending and failed runs count as made, and picks keep out of any region in which runs have failed.

    Args:
        emulator: A fitted emulator. It is not changed.
        n: How many runs.
        criterion: "imspe" lowers the mean predictive variance most; "variance" takes the largest predictive variance;
            "maximin" the largest distance to a run; "scaled_maximin" that distance under the emulator's lengthscales.
            Or a `Criterion` of your own.
        candidates: The runs to choose among (candidates, inputs). By default they fill the bounds, and keep to what the
            ensemble's runs do: their levels, whole numbers, 0/1 columns, log scales and dependent inputs.
        integration: The points (points, inputs) over which IMSPE averages; by default they fill the bounds. Or a
            calibration `Posterior`, so that the runs sharpen it; default candidates then gather around it.
        bounds: A (low, high) row for each input, or a dict for some of them by name or position, with entries as in
            `designs.from_ranges`. The default is the ensemble's range, which does not restrict your own candidates.
        feasible: A function from a NumPy array (runs, inputs) to one True or False for each run.
        pending: Runs that are under way (runs, inputs).
        components: Count only this many basis weights, those that hold most of the outputs' variance.
        output_weights: Each output's weight in the predictive variance, shaped like one run's outputs.
        seed: Seeds the default candidates and integration points.
        repeats: Whether a pick may repeat a finished or pending run, or another pick. By default it may if the
            simulator is noisy, the criterion is "imspe" or "variance", and no candidates are given.

    Returns:
        The runs as `.x`, or by name from `.to_pandas()`.

    Example:
        >>> emulator = torchfgp.Emulator().fit(*torchfgp.simulators.cosine.ensemble(30))
        >>> x_next = suggest(emulator, n=5).x
    """
    n = require_count(n, "n")
    seed = require_count(seed, "seed", 0)
    fitted = as_emulator(emulator)
    if has_ability(fitted, "sites"):
        raise UnsupportedError("an OnSiteEmulator has a design at each site; use OnSiteEmulator.design for more runs")
    request = Request(
        criterion=read_criterion(criterion),
        region=Region.of(fitted, bounds, feasible),
        bounds=bounds,
        candidates=candidates,
        integration=integration,
        components=components,
        output_weights=output_weights,
        repeats=repeats,
    )
    x, rows, scores = pick_runs(fitted, n, request, seed, pending)
    return Suggestion(x, None if candidates is None else rows, scores, _inputs=request.region.space)
