"""Plots of a posterior: its draws, its chains, and what it predicts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from scipy.ndimage import gaussian_filter

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._support import did_you_mean
from torchfgp.analysis.plots.canvas import BLUE, COLORS, RED, WIDTH, canvas, evenly, few_ticks, legend, panels, plain
from torchfgp.analysis.plots.checks import require_result
from torchfgp.calibration import Posterior
from torchfgp.errors import InputError

_PRIOR_DRAWS, _MOST_STEPS, _MOST_PAIRED, _MOST_PANELS = 100_000, 500, 6, 24


class _Draws:
    """The chosen unknowns' chains (chains, draws) by name, and the parameters' prior draws."""

    def __init__(self, posterior: Posterior, names: Any, most: int, nuisance: bool, truth: Any = None) -> None:
        require_result(posterior, Posterior, "posterior", "calibrate")
        posterior._pooled()  # says so if there are no draws
        self.chains = dict(zip(posterior.names, np.moveaxis(as_numpy(posterior.theta), 2, 0), strict=True))
        self.chains |= {name: as_numpy(values) for name, values in posterior.nuisance.items()}
        self.prior = dict(zip(posterior.names, as_numpy(posterior.prior_sample(_PRIOR_DRAWS)).T, strict=True))
        if names is None:
            learned = sorted(self.prior, key=lambda name: self.chains[name].std() / self.prior[name].std())[:most]
            names = [name for name in self.chains if name in learned or (nuisance and name not in self.prior)][:most]
        self.names = [names] if isinstance(names, str) else list(names)
        if truth is not None and not hasattr(truth, "keys"):
            values = as_tensor(truth, "truth").reshape(-1).tolist()
            if len(values) != len(self.prior):
                raise InputError(f"truth has {len(values)} values; give {len(self.prior)}, or a dict by name")
            truth = dict(zip(posterior.names, values, strict=True))
        self.truth = {} if truth is None else {name: float(value) for name, value in truth.items()}
        for name in [*self.names, *self.truth] if self.names else [None]:
            if name not in self.chains:
                raise InputError(f"the posterior has no unknown named {name!r}; {did_you_mean(name, self.chains)}")

    def window(self, name: str) -> tuple[float, float]:
        """The range to show: the prior's, unless the posterior would be a sliver of it."""
        low, high = np.quantile(self.chains[name], [0.001, 0.999] if name in self.prior else [0.001, 0.99])
        width = high - low
        if name in self.prior:
            first, last = np.quantile(self.prior[name], [0.0005, 0.9995])
            if width == 0 or last - first < 5 * width:
                low, high = min(low, first), max(high, last)
            else:
                low, high = min(low, max(first, low - width / 2)), max(high, min(last, high + width / 2))
        if name in self.truth:
            low, high = min(low, self.truth[name] - width / 10), max(high, self.truth[name] + width / 10)
        slack = 0.0 if low < high else abs(low) / 10 or 1.0
        return low - slack, high + slack

    def marginal(self, ax: Axes, name: str) -> None:
        """One unknown's histogram, against its prior's."""
        values, window = self.chains[name].ravel(), self.window(name)
        edges = np.linspace(*window, 31)
        if len(values) == 1:
            ax.axvline(values[0], color=BLUE, label="estimate")
        else:
            density = np.histogram(values, edges)[0] / len(values)
            ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.65, label="posterior")
        if name in self.prior:
            density = gaussian_filter(np.histogram(self.prior[name], edges)[0] / _PRIOR_DRAWS, 1.0)
            ax.plot((edges[1:] + edges[:-1]) / 2, density, color="0.3", linewidth=1, linestyle="--", label="prior")
        if name in self.truth:
            ax.axvline(self.truth[name], color=RED, linewidth=1.2, label="truth")
        few_ticks(ax)
        ax.set(xlim=window, ylim=(0, None), yticks=[])
        ax.spines["left"].set_visible(False)

    def joint(self, ax: Axes, across: str, up: str) -> None:
        """Two unknowns' draws, with the regions that hold half and nine tenths of them."""
        x, y, windows = self.chains[across].ravel(), self.chains[up].ravel(), (self.window(across), self.window(up))
        shown, size = evenly(len(x), 1000), 1.3 if len(x) > 100 else 5
        ax.plot(x[shown], y[shown], "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=0.4, rasterized=True)
        if len(x) > 100 and x.std() and y.std():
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
        ax.set(xlim=windows[0], ylim=windows[1])


def plot_marginals(posterior: Posterior, *, names: Any = None, truth: Any = None, axes: Any = None) -> np.ndarray:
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
        ax.set_xlabel(plain(name), fontsize="small")
        ax.tick_params(labelsize="x-small" if len(axes) > 4 else "small")
    axes[0].set_ylim(0, 1.45 * axes[0].get_ylim()[1])
    legend(axes[0], fontsize="x-small", loc="upper center", ncols=2, columnspacing=0.8, borderaxespad=0)
    return axes


def plot_pairs(posterior: Posterior, *, names: Any = None, truth: Any = None, axes: Any = None) -> np.ndarray:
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
        ax.set_xlabel(plain(draws.names[column]) if row == count - 1 else "", fontsize=size)
        ax.set_ylabel(plain(draws.names[row]) if column == 0 < row else "", fontsize=size)
    axes[0, 0].figure.align_labels([*axes[-1], *axes[:-1, 0]])
    if count == 1:
        legend(axes[0, 0])
    else:
        key = axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
        key.set_in_layout(False)
    return axes


def plot_traces(posterior: Posterior, *, names: Any = None, axes: Any = None) -> np.ndarray:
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
        ax.set_title(plain(name), loc="left", fontsize="small", x=0.0, pad=12)
        few_ticks(ax)
        mixing = "" if np.isnan(row["rhat"]) else f"R-hat {row['rhat']:.3f}, ESS {row['ess']:,.0f}"
        color = RED if row["rhat"] > 1.05 or row["ess"] < 100 else "0.3"
        ax.text(1, 1.02, mixing, transform=ax.transAxes, ha="right", va="bottom", fontsize="x-small", color=color)
        ax.set_xmargin(0)
    axes[-1].set_xlabel("draw", fontsize="small")
    return axes
