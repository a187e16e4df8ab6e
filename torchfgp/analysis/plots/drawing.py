"""Drawing values over an output domain: lines, bands and marks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfgp.analysis.domain import Domain
from torchfgp.analysis.plots.canvas import GREY, INK, axis_title, evenly, plain

_MOST_POINTS = 4000  # along a curve; more than a page can resolve
_MOST_TICKS = 30
_LETTERS_ACROSS = 36


def label_domain(ax: Axes, domain: Domain) -> None:
    """Name the axis that the outputs lie along."""
    size = len(domain.places)
    if domain.kind != "curve" and domain.names and size <= _MOST_TICKS:
        name_ticks(ax, np.arange(size), domain.names)
    else:
        ax.set_xlabel(axis_title(domain.axis_titles[0]))
        if not domain.located:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if domain.kind == "curve":
        ax.set_xmargin(0.01)


def name_ticks(ax: Axes, places: np.ndarray, names: list[str]) -> None:
    """Put names along the horizontal axis, slanted if they would collide."""
    names = [plain(name) for name in names]
    slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, names, **slanted if len(names) * max(map(len, names)) > _LETTERS_ACROSS else {})


def _along(domain: Domain) -> np.ndarray:
    """The outputs to draw, from left to right."""
    return np.argsort(domain.places[:, 0], kind="stable")[evenly(len(domain.places), _MOST_POINTS)]


def line(ax: Axes, domain: Domain, values: np.ndarray, shift: float = 0.0, **style: Any) -> None:
    """Values (D,) as a line along a curve, or as marks where the outputs are separate."""
    order = _along(domain)
    values = domain.hide(values)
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
    places = domain.places[order, 0] + shift
    low = ends[0][order]
    high = ends[1][order]
    if domain.kind == "curve":
        ax.fill_between(places, low, high, color=color, alpha=0.25, linewidth=0, label=label)
    else:
        width = float(np.clip(120 / len(order), 0.8, 5))
        ax.vlines(places, low, high, color=color, alpha=0.4, linewidth=width, label=label)


def spaghetti(ax: Axes, domain: Domain, runs: np.ndarray, label: str) -> None:
    """Many runs (K, D), faintly."""
    order = _along(domain)
    alpha = float(np.clip(3 / np.sqrt(len(runs)), 0.1, 0.7))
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
