"""The table that summarises a posterior."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchfgp._support import did_you_mean, listing
from torchfgp.calibration.verdicts import Verdicts
from torchfgp.errors import InputError

if TYPE_CHECKING:
    import pandas

_COLUMNS = ("mean", "sd", "low", "median", "high", "rhat", "ess")
_LEVELS_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Summary:
    """A row for each parameter and then each nuisance; every column is a (P + K,) tensor. It prints as a table.

    Attributes:
        low: The lower end of the equal-tailed interval.
        high: Its upper end.
        rhat: Rank-normalised split R-hat; NaN for an approximation that runs no chains.
        ess: Bulk effective sample size; NaN likewise.
        level: The interval's probability.
        verdict: Whether sampling converged, as a sentence.
        verdicts: That, whether the model fits the measurements, and what limits the answer.
        levels: For each categorical or whole-number parameter, the probability of each level. Where levels are text,
            the columns describe their codes, and are not printed.
    """

    names: list[str]
    mean: Tensor
    sd: Tensor
    low: Tensor
    median: Tensor
    high: Tensor
    rhat: Tensor
    ess: Tensor
    level: float
    verdict: str
    verdicts: Verdicts | None = None
    levels: dict[str, dict[Any, float]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, dict[str, float]]:
        """Each name's row, by column."""
        columns = {key: getattr(self, key).tolist() for key in _COLUMNS}
        return {name: {key: column[row] for key, column in columns.items()} for row, name in enumerate(self.names)}

    def to_pandas(self) -> "pandas.DataFrame":
        """The table as a data frame, indexed by name."""
        import pandas

        return pandas.DataFrame.from_dict(self.to_dict(), orient="index")

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.names:
            raise InputError(f"the summary has no row {name!r}; {did_you_mean(name, self.names)}")
        return self.to_dict()[name]

    def __repr__(self) -> str:
        levels = [f"{name}: {_probabilities(chances)}" for name, chances in self.levels.items()]
        return "\n".join([*self._table(), *levels, self.verdict if self.verdicts is None else repr(self.verdicts)])

    def _table(self) -> list[str]:
        tail = 50 * (1 - self.level)
        rows = [["", "mean", "sd", f"{tail:.4g}%", "median", f"{100 - tail:.4g}%", "R-hat", "ESS"]]
        for name, row in self.to_dict().items():
            coded = any(isinstance(label, str | bool) for label in self.levels.get(name, ()))
            mixing = ["-", "-"] if np.isnan(row["rhat"]) else [f"{row['rhat']:.3f}", f"{row['ess']:.0f}"]
            rows.append([name, *(5 * ["-"] if coded else _estimates(row)), *mixing])
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        return [name.ljust(first) + "  " + "  ".join(map(str.rjust, cells, others)) for name, *cells in rows]


def _estimates(row: dict[str, float]) -> list[str]:
    """The first five cells, with enough digits to resolve the standard deviation however far the mean is from zero."""
    ratio = abs(row["mean"]) / row["sd"] if row["sd"] > 0 else 1e3
    digits = int(np.clip(np.log10(max(ratio, 1)) + 3, 3, 15))
    mean, low, median, high = (f"{row[key]:.{digits}g}" for key in ("mean", "low", "median", "high"))
    return [mean, f"{row['sd']:.3g}", low, median, high]


def _probabilities(chances: dict[Any, float]) -> str:
    likeliest = sorted(chances, key=lambda label: -chances[label])
    return listing([f"{label} {chances[label]:.1%}" for label in likeliest], _LEVELS_SHOWN)
