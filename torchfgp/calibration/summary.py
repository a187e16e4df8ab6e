"""The table that summarises a posterior."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor

from torchfgp._support import did_you_mean
from torchfgp.errors import InputError


@dataclass(frozen=True, repr=False)
class Summary:
    """A row for each parameter and then each nuisance; every column is a (P + K,) tensor. It prints as a table.

    Attributes:
        low: The lower end of the equal-tailed interval.
        high: Its upper end.
        rhat: Rank-normalised split R-hat; NaN for an approximation that runs no chains.
        ess: Bulk effective sample size; NaN likewise.
        level: The interval's probability.
        verdict: Whether the posterior can be trusted, as a sentence.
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

    def to_dict(self) -> dict[str, dict[str, float]]:
        """Each name's row, by column."""
        columns = {field.name: getattr(self, field.name).tolist() for field in fields(self)[1:-2]}
        return {name: {key: column[row] for key, column in columns.items()} for row, name in enumerate(self.names)}

    def to_pandas(self) -> Any:
        """The table as a data frame, indexed by name."""
        import pandas

        return pandas.DataFrame.from_dict(self.to_dict(), orient="index")

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.names:
            raise InputError(f"the summary has no row {name!r}; {did_you_mean(name, self.names)}")
        return self.to_dict()[name]

    def __repr__(self) -> str:
        tail = 50 * (1 - self.level)
        rows = [["", "mean", "sd", f"{tail:.4g}%", "median", f"{100 - tail:.4g}%", "R-hat", "ESS"]]
        for name, row in self.to_dict().items():
            # Enough digits to resolve the standard deviation, however far the mean is from zero.
            ratio = abs(row["mean"]) / row["sd"] if row["sd"] > 0 else 1e3
            digits = int(np.clip(np.log10(max(ratio, 1)) + 3, 3, 15))
            mean, low, median, high = (f"{row[key]:.{digits}g}" for key in ("mean", "low", "median", "high"))
            mixing = ["-", "-"] if np.isnan(row["rhat"]) else [f"{row['rhat']:.3f}", f"{row['ess']:.0f}"]
            rows.append([name, mean, f"{row['sd']:.3g}", low, median, high, *mixing])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], (w + 2 for w in widths[1:]))) for row in rows
        ]
        return "\n".join([*lines, self.verdict])
