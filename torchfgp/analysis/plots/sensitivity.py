"""Plots of Sobol indices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from torchfgp._checks import as_numpy
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.plots import drawing as draw
from torchfgp.analysis.plots import maps
from torchfgp.analysis.plots.canvas import (
    BLUE,
    COLORS,
    SKY,
    WIDTH,
    Target,
    canvas,
    legend,
    panels,
    plain,
    require_result,
    single,
    title,
)
from torchfgp.analysis.sensitivity import Sobol

_MOST_MAPS = 6
_NEXT_TO_NOTHING = 1e-6  # of the outputs' mean variance


def plot_sobol(indices: Sobol, *, ax: Target = None) -> Axes:
    """Each input's aggregated first-order and total index, with bars of two Monte Carlo standard errors.

    Args:
        indices: From `sobol`.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    require_result(indices, Sobol, "indices", "sobol")
    order = np.argsort(as_numpy(indices.total), kind="stable")
    ax = single(ax, min(12, 1.0 + 0.3 * len(order)), 5.5)
    rows = np.arange(len(order))
    for name, label, shift, color in (("total", "total", 0.19, BLUE), ("first", "first-order", -0.19, SKY)):
        values, errors = (as_numpy(getattr(indices, name + suffix).nan_to_num())[order] for suffix in ("", "_error"))
        ax.barh(rows + shift, values, 0.38, xerr=2 * errors, color=color, label=label, error_kw={"linewidth": 0.8})
    ax.set_yticks(rows, [plain(indices.names[index]) for index in order])
    ax.set(xlabel="Sobol index (share of variance)", xlim=(0, 1.15 * ax.get_xlim()[1]), ymargin=0.02)
    legend(ax, loc="lower right")
    return ax


def plot_sobol_outputs(indices: Sobol, *, total: bool = True, axes: Target = None) -> np.ndarray:
    """The indices of each output: lines along a curve, a table of colours for a vector, maps of a field.

    Args:
        indices: From `sobol`. A curve shows its eight leading inputs, and a field its six.
        total: Draw the total indices; False draws the first-order ones.
        axes: One axes, or for a field one for each input shown; or a figure; or None for a new pyplot figure.
    """
    require_result(indices, Sobol, "indices", "sobol")
    domain = indices._domain
    label = f"{'total' if total else 'first-order'} index"
    values = as_numpy(indices.outputs.total if total else indices.outputs.first).reshape(len(indices.names), -1)
    order = np.argsort(-as_numpy(indices.total), kind="stable")
    names = [plain(name) for name in indices.names]
    if domain.kind != "vector":  # where next to nothing varies, the indices describe rounding and the emulator's error
        variance = as_numpy(indices.variance).ravel()
        values = np.where(variance > _NEXT_TO_NOTHING * np.nanmean(variance), values, np.nan)
    if domain.kind == "field":
        axes = panels(axes, min(_MOST_MAPS, len(order)), 2, maps.panel_height(domain))
        for ax, index in zip(axes, order, strict=False):
            maps.image(ax, domain, values[index].clip(0, 1), label, norm=Normalize(0, 1))
            title(ax, names[index])
        return axes
    axes = canvas(axes, 1, 1, (WIDTH, 3.4 if domain.kind == "curve" else min(12, 1.4 + 0.24 * len(order))))
    if domain.kind == "curve":
        _sobol_lines(axes[0], domain, values[order], [names[index] for index in order], label)
    else:
        cells = axes[0].imshow(values[order], cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
        axes[0].figure.colorbar(cells, ax=axes[0], label=label, pad=0.02)
        axes[0].set_yticks(range(len(order)), [names[index] for index in order])
    draw.label_domain(axes[0], domain)
    return axes


def _sobol_lines(ax: Axes, domain: Domain, values: np.ndarray, names: list[str], label: str) -> None:
    for row, name, color in zip(values, names, COLORS, strict=False):
        draw.line(ax, domain, row, color=color, label=name)
    ax.set(ylabel=label, ylim=(0, 1.03))
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
