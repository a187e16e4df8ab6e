"""Drawing values over an output domain: lines, bands, marks and images."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from torchfgp.analysis._ensemble import Domain
from torchfgp.analysis.plots.canvas import GREY, INK, evenly, plain

_MOST_POINTS = 4000  # along a curve; more than a page can resolve
_MOST_TICKS = 30


def label_domain(ax: Axes, domain: Domain) -> None:
    """Name the axes that the outputs lie along."""
    size = len(domain.places)
    if domain.kind == "field":
        ax.set_xlabel("coordinate 0" if domain.located else "index 0")
        ax.set_ylabel("coordinate 1" if domain.located else "index 1")
    elif domain.kind != "curve" and domain.names and size <= _MOST_TICKS:
        names = [plain(name) for name in domain.names]
        slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(size), names, **slanted if size * max(map(len, names)) > 36 else {})
    else:
        ax.set_xlabel("coordinate" if domain.located else "output index")
        if not domain.located:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if domain.kind == "curve":
        ax.set_xmargin(0.01)


def _along(domain: Domain) -> np.ndarray:
    """The outputs to draw, from left to right."""
    return np.argsort(domain.places[:, 0], kind="stable")[evenly(len(domain.places), _MOST_POINTS)]


def line(ax: Axes, domain: Domain, values: np.ndarray, shift: float = 0.0, **style: Any) -> None:
    """Values (D,) as a line along a curve, or as marks where the outputs are separate."""
    order = _along(domain)
    if domain.kind != "curve":
        style = {"marker": "o", "markersize": 4 if len(order) <= _MOST_TICKS else 1.5} | style | {"linestyle": "none"}
    style.setdefault("linewidth", 1.4)
    ax.plot(domain.places[order, 0] + shift, values[order], **style)


def band(
    ax: Axes,
    domain: Domain,
    ends: tuple[np.ndarray, np.ndarray],
    color: str,
    label: str = "",
    shift: float = 0.0,
) -> None:
    """Intervals, each end (D,), as a band along a curve, or as bars where the outputs are separate."""
    order = _along(domain)
    places, low, high = domain.places[order, 0] + shift, ends[0][order], ends[1][order]
    if domain.kind == "curve":
        ax.fill_between(places, low, high, color=color, alpha=0.25, linewidth=0, label=label)
    else:
        width = float(np.clip(120 / len(order), 0.8, 5))
        ax.vlines(places, low, high, color=color, alpha=0.4, linewidth=width, label=label)


def spaghetti(ax: Axes, domain: Domain, runs: np.ndarray, label: str) -> None:
    """Many runs (K, D), faintly."""
    order, alpha = _along(domain), float(np.clip(3 / np.sqrt(len(runs)), 0.1, 0.7))
    places = np.broadcast_to(domain.places[order, 0], (len(runs), len(order)))
    if domain.kind == "curve":
        ax.plot(places[0], runs[:, order].T, color=GREY, linewidth=0.6, alpha=alpha)[0].set_label(label)
    else:
        spread = np.linspace(-0.25, 0.25, len(runs))[:, None]
        style: dict[str, Any] = {"markersize": 2.5, "markeredgewidth": 0, "rasterized": True, "label": label}
        ax.plot((places + spread).ravel(), runs[:, order].ravel(), "o", color=GREY, alpha=min(1, 1.5 * alpha), **style)


def marks(ax: Axes, places: np.ndarray, values: np.ndarray, sd: np.ndarray | None, **style: Any) -> None:
    """Measurements, with bars of two standard deviations where those are known."""
    dense = len(values) > 150
    style = {"color": INK, "markersize": 1.5 if dense else 3, "elinewidth": 0.6, "zorder": 4} | style
    ax.errorbar(places, values, None if sd is None or dense else 2 * sd, fmt="o", **style)


def color_range(values: np.ndarray, centered: bool = False) -> Normalize:
    """Colour limits that a few extreme values cannot stretch."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return Normalize(0, 1)
    low, high = np.quantile(finite, [0.005, 0.995])
    reach = high - low or np.inf
    low, high = (end if abs(end - cut) < reach else cut for end, cut in ((finite.min(), low), (finite.max(), high)))
    if centered:
        low, high = -max(-low, high), max(-low, high)
    slack = 0.0 if low < high else abs(low) / 100 or 1.0
    return Normalize(low - slack, high + slack)


def image(
    ax: Axes, domain: Domain, values: np.ndarray, label: str = "", centered: bool = False, norm: Normalize | None = None
) -> Any:
    """A field (D,) with its colour bar: cells on a full grid, shaded triangles on scattered points."""
    norm = norm or color_range(values, centered)
    style: dict[str, Any] = {"cmap": "RdBu_r" if centered else "viridis", "norm": norm, "rasterized": True}
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in domain.places.T)
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 2 * len(values):  # a grid, perhaps with holes
        grid = np.full((len(ys), len(xs)), np.nan)
        grid[row, column] = values
        drawn = ax.pcolormesh(xs, ys, grid, shading="nearest", **style)
    else:
        drawn = _scattered(ax, domain.places, values, style)
    below, above = (values < norm.vmin).any(), (values > norm.vmax).any()
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    bar = ax.figure.colorbar(drawn, ax=ax, label=label, extend=extend, pad=0.03)
    bar.ax.tick_params(labelsize="small")
    bar.ax.yaxis.get_offset_text().set(fontsize="small", ha="left")
    label_domain(ax, domain)
    return drawn


def _scattered(ax: Axes, places: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    unit = (places - places.min(0)) / np.maximum(np.ptp(places, axis=0), 1e-300)  # the axes' units may differ
    try:
        triangles = Triangulation(*unit.T).triangles
    except (RuntimeError, ValueError):  # too few points, or all on one line
        return ax.scatter(places[:, 0], places[:, 1], c=values, s=16, **style)
    mesh = Triangulation(places[:, 0], places[:, 1], triangles, mask=~np.isfinite(values[triangles]).all(1))
    ax.margins(0)
    return ax.tripcolor(mesh, values, shading="gouraud", **style)


def sensors(ax: Axes, places: np.ndarray, values: np.ndarray, like: Any, edge: str = "white") -> None:
    """Measurements at points (N, 2) of a field, on the colour scale of the image `like`."""
    size = float(np.clip(3000 / max(1, len(values)), 4, 36))
    ax.scatter(
        places[:, 0],
        places[:, 1],
        c=values,
        s=size,
        cmap=like.cmap,
        norm=like.norm,
        edgecolors=edge,
        linewidths=size / 40,
    )
