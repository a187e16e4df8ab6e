"""Plots of a posterior: its draws, its chains, and what it predicts."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from scipy.ndimage import gaussian_filter

from torchfgp._checks import as_numpy, as_tensor, generator
from torchfgp._names import by_name, positions
from torchfgp._support import did_you_mean
from torchfgp._types import ArrayLike
from torchfgp.analysis.plots.canvas import (
    BLUE,
    COLORS,
    RED,
    WIDTH,
    Target,
    canvas,
    evenly,
    few_ticks,
    legend,
    panels,
    plain,
    require_result,
)
from torchfgp.analysis.plots.drawing import name_ticks
from torchfgp.calibration import Posterior
from torchfgp.errors import InputError
from torchfgp.sampling.diagnostics import POOR_ESS, POOR_RHAT

_PRIOR_DRAWS = 100_000
_MOST_STEPS = 500  # of a chain that are drawn
_MOST_PAIRED = 6
_MOST_PANELS = 24
_MOST_BARS = 30  # a whole-number parameter with more values than this is drawn like a real one
_JITTER = 0.3  # of the gap between levels, so that draws at one level do not hide each other

Names: TypeAlias = str | Sequence[str] | None
Truth: TypeAlias = Mapping[str, float | str] | ArrayLike | None


class _Draws:
    """The chosen unknowns' chains (chains, draws) by name, and the parameters' prior draws."""

    def __init__(self, posterior: Posterior, names: Any, most: int, nuisance: bool, truth: Any = None) -> None:
        require_result(posterior, Posterior, "posterior", "calibrate")
        posterior._pooled()  # says so if there are no draws
        self.chains = dict(zip(posterior.names, np.moveaxis(as_numpy(posterior.theta), 2, 0), strict=True))
        self.chains |= {name: as_numpy(values) for name, values in posterior.nuisance.items()}
        self.prior = dict(zip(posterior.names, as_numpy(posterior.prior_sample(_PRIOR_DRAWS)).T, strict=True))
        self.inputs = {
            label: (emulator.inputs_, column)
            for emulator in posterior.emulators
            for column, label in enumerate(emulator.inputs_.labels)
            if label in self.prior
        }
        if names is None:
            narrowing = {name: self.chains[name].std() / max(self.prior[name].std(), 1e-300) for name in self.prior}
            learned = sorted(narrowing, key=narrowing.__getitem__)[:most]
            names = [name for name in self.chains if name in learned or (nuisance and name not in self.prior)][:most]
        self.names = [self._known(name) for name in ([names] if isinstance(names, str) else list(names) or [None])]
        self.truth = self._read_truth(truth)
        self.ticks: dict[str, list[str]] = {}
        for name in self.inputs:
            self._count_levels(name)

    def _known(self, name: Any) -> str:
        (found,) = positions([str(name)], list(self.chains))
        if found is None:
            raise InputError(f"the posterior has no unknown named {name!r}; {did_you_mean(name, self.chains)}")
        return list(self.chains)[found]

    def _read_truth(self, truth: Any) -> dict[str, float]:
        truth = by_name(truth)
        if truth is not None and not isinstance(truth, Mapping):
            values = as_tensor(truth, "truth").reshape(-1).tolist()
            if len(values) != len(self.prior):
                raise InputError(f"truth has {len(values)} values; give {len(self.prior)}, or a dict by name")
            return dict(zip(self.prior, values, strict=True))
        found = {}
        for key, value in (truth or {}).items():
            name = self._known(key)
            inputs, column = self.inputs.get(name, (None, 0))
            is_level = inputs is not None and inputs.categorical[column]
            found[name] = inputs.value_of(column, value, "truth") if is_level else float(value)
        return found

    def _count_levels(self, name: str) -> None:
        """Turn a discrete parameter's values into positions 0, 1, 2 and so on, with a tick for each."""
        inputs, column = self.inputs[name]
        if not inputs.discrete[column]:
            return
        if not inputs.categorical[column] and inputs.high[column] - inputs.low[column] >= _MOST_BARS:
            return
        choices = np.union1d(as_numpy(inputs.choices(column)), self.prior[name])
        self.ticks[name] = [str(inputs.label_of(column, value)) for value in choices]
        for values in (self.chains, self.prior, self.truth):
            if name in values:
                values[name] = np.abs(np.asarray(values[name])[..., None] - choices).argmin(-1) * 1.0

    def title(self, name: str) -> str:
        """An unknown's name, with its unit if it has one."""
        inputs, column = self.inputs.get(name, (None, 0))
        return plain(name if inputs is None else inputs.titles[column])

    def name_levels(self, ax: Axes, across: str | None = None, up: str | None = None) -> None:
        """Put the levels of discrete parameters on the axes."""
        if across in self.ticks:
            name_ticks(ax, np.arange(len(self.ticks[across])), self.ticks[across])
        if up in self.ticks:
            ax.set_yticks(range(len(self.ticks[up])), [plain(label) for label in self.ticks[up]])

    def window(self, name: str) -> tuple[float, float]:
        """The range to show: the prior's, unless the posterior would be a sliver of it."""
        if name in self.ticks:
            return -0.5, len(self.ticks[name]) - 0.5
        low, high = np.quantile(self.chains[name], [0.001, 0.999] if name in self.prior else [0.001, 0.99])
        width = high - low
        if name in self.prior:
            first, last = np.quantile(self.prior[name], [0.0005, 0.9995])
            if width == 0 or last - first < 5 * width:
                low, high = min(low, first), max(high, last)
            else:
                low = min(low, max(first, low - width / 2))
                high = max(high, min(last, high + width / 2))
        if name in self.truth:
            low = min(low, self.truth[name] - width / 10)
            high = max(high, self.truth[name] + width / 10)
        slack = 0.0 if low < high else abs(low) / 10 or 1.0
        return low - slack, high + slack

    def marginal(self, ax: Axes, name: str) -> None:
        """One unknown's histogram, against its prior's."""
        values = self.chains[name].ravel()
        window = self.window(name)
        is_discrete = name in self.ticks
        edges = np.linspace(*window, len(self.ticks[name]) + 1 if is_discrete else 31)
        centres = (edges[1:] + edges[:-1]) / 2
        shares = np.histogram(values, edges)[0] / len(values)
        if len(values) == 1:
            ax.axvline(values[0], color=BLUE, label="estimate")
        elif is_discrete:
            ax.bar(centres, shares, 0.7, color=BLUE, alpha=0.65, label="posterior")
        else:
            ax.stairs(shares, edges, fill=True, color=BLUE, alpha=0.65, label="posterior")
        if name in self.prior:
            shares = np.histogram(self.prior[name], edges)[0] / _PRIOR_DRAWS
            style: dict[str, Any] = {"color": "0.3", "linewidth": 1, "linestyle": "--", "label": "prior"}
            if is_discrete:
                ax.stairs(shares, edges, baseline=None, **style)
            else:
                ax.plot(centres, gaussian_filter(shares, 1.0), **style)
        if name in self.truth:
            ax.axvline(self.truth[name], color=RED, linewidth=1.2, label="truth")
        few_ticks(ax)
        self.name_levels(ax, name)
        ax.set(xlim=window, ylim=(0, None), yticks=[])
        ax.spines["left"].set_visible(False)

    def joint(self, ax: Axes, across: str, up: str) -> None:
        """Two unknowns' draws, with the regions that hold half and nine tenths of them."""
        x = self._scattered(across, 0)
        y = self._scattered(up, 1)
        windows = self.window(across), self.window(up)
        shown = evenly(len(x), 1000)
        size = 1.3 if len(x) > 100 else 5
        ax.plot(x[shown], y[shown], "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=0.4, rasterized=True)
        if len(x) > 100 and x.std() and y.std() and self.ticks.keys().isdisjoint([across, up]):
            counts, xs, ys = np.histogram2d(x, y, 64, windows)
            # Scott's rule, narrowed so that a thin ridge is not blurred away.
            thinness = max(0.1, np.sqrt(max(0.0, 1 - np.corrcoef(x, y)[0, 1] ** 2)))
            widths = [v.std() * thinness * len(x) ** (-1 / 6) / (e[1] - e[0]) for v, e in ((x, xs), (y, ys))]
            density = gaussian_filter(counts, np.clip(widths, 0.7, 8))
            ordered = np.sort(density.ravel())
            levels = np.unique(ordered[np.searchsorted(ordered.cumsum(), np.array([0.1, 0.5]) * ordered.sum())])
            grid = np.linspace(*windows[0], 64), np.linspace(*windows[1], 64), density.T
            fills = [to_rgba(BLUE, 0.15), to_rgba(BLUE, 0.4)][: len(levels)]
            ax.contourf(*grid, [*levels, 2 * ordered[-1] + 1], colors=fills)
            ax.contour(*grid, levels, colors=BLUE, linewidths=0.7)
        if across in self.truth and up in self.truth:
            ax.plot(self.truth[across], self.truth[up], "+", color=RED, markersize=9, markeredgewidth=1.6, zorder=5)
        few_ticks(ax)
        self.name_levels(ax, across, up)
        ax.set(xlim=windows[0], ylim=windows[1])

    def _scattered(self, name: str, stream: int) -> np.ndarray:
        values = self.chains[name].ravel()
        return values + generator(0, stream).uniform(-_JITTER, _JITTER, len(values)) if name in self.ticks else values


def plot_marginals(
    posterior: Posterior, *, names: Names = None, truth: Truth = None, axes: Target = None
) -> np.ndarray:
    """Each parameter's posterior against its prior, and then each nuisance's posterior.

    Args:
        posterior: From `calibrate`.
        names: Which unknowns; by default all, up to 24.
        truth: Values to mark: (P,), or a dict by name.
        axes: One axes for each unknown, a figure, or None for a new pyplot figure.
    """
    draws = _Draws(posterior, names, _MOST_PANELS, True, truth)
    axes = panels(axes, len(draws.names), 3 if len(draws.names) < 10 else 4, 1.55)
    for ax, name in zip(axes, draws.names, strict=True):
        draws.marginal(ax, name)
        ax.set_xlabel(draws.title(name), fontsize="small")
        ax.tick_params(labelsize="x-small" if len(axes) > 4 else "small")
    axes[0].set_ylim(0, 1.45 * axes[0].get_ylim()[1])
    legend(axes[0], fontsize="x-small", loc="upper center", ncols=2, columnspacing=0.8, borderaxespad=0)
    return axes


def plot_pairs(posterior: Posterior, *, names: Names = None, truth: Truth = None, axes: Target = None) -> np.ndarray:
    """Pairs of parameters with their 50% and 90% regions, and on the diagonal each one against its prior.

    Args:
        posterior: From `calibrate`.
        names: Which P unknowns; by default the six parameters that the measurements narrowed most.
        truth: Values to mark: one for each parameter, or a dict by name.
        axes: (P, P) axes, a figure, or None for a new pyplot figure. Those above the diagonal are switched off.
    """
    draws = _Draws(posterior, names, _MOST_PAIRED, False, truth)
    count = len(draws.names)
    side = max(min(WIDTH, 1.8 + 1.4 * count), 1.15 * count)
    axes = canvas(axes, count, count, (side, side)).reshape(count, count)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if row == column:
            draws.marginal(ax, draws.names[row])
        else:
            draws.joint(ax, draws.names[column], draws.names[row])
        ax.tick_params(
            labelbottom=row == count - 1, labelleft=column == 0, labelsize="x-small" if count > 3 else "small"
        )
        ax.tick_params("x", labelrotation=45 if count > 3 else 0)
        ax.xaxis.get_offset_text().set_visible(row == count - 1)
        ax.yaxis.get_offset_text().set_visible(column == 0)
        size = "small" if count > 3 else "medium"
        ax.set_xlabel(draws.title(draws.names[column]) if row == count - 1 else "", fontsize=size)
        ax.set_ylabel(draws.title(draws.names[row]) if column == 0 < row else "", fontsize=size)
    axes[0, 0].figure.align_labels([*axes[-1], *axes[:-1, 0]])
    if count == 1:
        legend(axes[0, 0])
    else:
        key = axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
        key.set_in_layout(False)
    return axes


def plot_traces(posterior: Posterior, *, names: Names = None, axes: Target = None) -> np.ndarray:
    """Each unknown's chains after warm-up, with its R-hat and effective sample size.

    Args:
        posterior: From `calibrate`.
        names: Which unknowns; by default all, or the 24 that mixed worst.
        axes: One axes for each unknown, a figure, or None for a new pyplot figure.
    """
    require_result(posterior, Posterior, "posterior", "calibrate")
    table = posterior.summary().to_dict()
    if names is None:
        worst = sorted(table, key=lambda name: table[name]["ess"])[:_MOST_PANELS]
        names = [name for name in table if name in worst]
    draws = _Draws(posterior, names, _MOST_PANELS, True)
    axes = panels(axes, len(draws.names), 2 if len(draws.names) < 9 else 3, 1.45)
    for ax, name in zip(axes, draws.names, strict=True):
        chains, row = draws.chains[name], table[name]
        steps = evenly(chains.shape[1], _MOST_STEPS)
        for index, chain in enumerate(chains):
            color = COLORS[index % len(COLORS)]
            ax.plot(steps, chain[steps], "-" if len(steps) > 1 else "o", color=color, linewidth=0.5, alpha=0.65)
        ax.set_title(draws.title(name), loc="left", fontsize="small", x=0.0, pad=12)
        few_ticks(ax)
        draws.name_levels(ax, up=name)
        mixing = "" if np.isnan(row["rhat"]) else f"R-hat {row['rhat']:.3f}, ESS {row['ess']:,.0f}"
        color = RED if row["rhat"] > POOR_RHAT or row["ess"] < POOR_ESS else "0.3"
        ax.text(1, 1.02, mixing, transform=ax.transAxes, ha="right", va="bottom", fontsize="x-small", color=color)
        ax.set_xmargin(0)
    axes[-1].set_xlabel("draw", fontsize="small")
    return axes
