"""Drawing two-dimensional fields: the right way up, in proportion, and blank where there is nothing."""

import math
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from torchfgp._names import split_unit
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.plots.canvas import WIDTH, Target, axis_title, few_ticks, single

_UPWARD = re.compile(r"(nav_|grid_|r)?lat(itude)?|y|northing|z|height|altitude|row", re.IGNORECASE)
_LONGEST_KNOWN = 12  # the greatest ratio of sides that is kept, where both axes are known to have one unit
_LONGEST_GUESSED = 4  # and where their units are not known
_MOST_CELLS_A_POINT = 50  # a lattice may be this much larger than the points that lie on it
_MOST_BRIDGE = 3.0  # a triangle is left blank if it is this many times longer than the spacing at its corners
_SPACING_NEIGHBOR = 4  # that spacing is the distance to this nearest point
_BLANK = "#cfcfcf"  # darker than the middle of the diverging scale
_MARGINS = (1.5, 0.85)  # inches beside a map, for ticks and the colour bar, and above and below it
_TALLEST = 3.8  # inches
_SINGLE_WIDTH = 5.2
_WIDE = 0.5  # a single map that is flatter than this takes the page's width


def _order(domain: Domain) -> list[int]:
    """Which coordinate runs to the right and which upward: the first and second, unless the first is a latitude."""
    if domain.titles:
        upward = [bool(_UPWARD.fullmatch(split_unit(title)[0])) for title in domain.titles]
        return [1, 0] if upward == [True, False] else [0, 1]
    first, second = domain.places.T
    spans_globe = np.ptp(second) > 180 and second.min() >= -180 and second.max() <= 360
    return [1, 0] if domain.located and np.abs(first).max() <= 90 and spans_globe else [0, 1]


def _proportion(domain: Domain) -> float | None:
    """The field's height over its width, or None if its axes have no common unit."""
    width, height = np.ptp(domain.places, axis=0)[_order(domain)]
    units = {re.sub(r"^deg.*", "degrees", split_unit(title)[1] or "") for title in domain.titles or [""]}
    longest = _LONGEST_GUESSED if units == {""} else _LONGEST_KNOWN
    if len(units) > 1 or not 0 < max(width, height) <= longest * min(width, height):
        return None
    return float(height / width)


def panel_height(domain: Domain, width: float = WIDTH / 2) -> float:
    """The height in inches at which a map fills a panel of this width."""
    return min(_TALLEST, (width - _MARGINS[0]) * (_proportion(domain) or 0.8) + _MARGINS[1])


def alone(target: Target, domain: Domain) -> Axes:
    """Axes for one map."""
    width = WIDTH if (_proportion(domain) or 1) < _WIDE else _SINGLE_WIDTH
    return single(target, panel_height(domain, width), width)


def color_range(values: np.ndarray, centered: bool = False) -> Normalize:
    """Colour limits that a few extreme values cannot stretch."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return Normalize(0, 1)
    low, high = np.quantile(finite, [0.005, 0.995])
    reach = high - low or math.inf
    low = finite.min() if low - finite.min() < reach else low
    high = finite.max() if finite.max() - high < reach else high
    if centered:
        high = max(-low, high)
        low = -high
    slack = 0.0 if low < high else abs(low) / 100 or 1.0
    return Normalize(low - slack, high + slack)


def image(
    ax: Axes, domain: Domain, values: np.ndarray, label: str = "", centered: bool = False, norm: Normalize | None = None
) -> Any:
    """A field (D,) with its colour bar: cells where the points lie on a lattice, and otherwise shaded triangles."""
    values = domain.hide(values)
    order = _order(domain)
    places = domain.places[:, order]
    norm = norm or color_range(values, centered)
    style: dict[str, Any] = {"cmap": "RdBu_r" if centered else "viridis", "norm": norm, "rasterized": True}
    drawn = _cells(ax, places, values, style) if _on_lattice(places) else _triangles(ax, places, values, style)
    ax.set_facecolor(_BLANK)
    if _proportion(domain) is not None:
        ax.set_aspect("equal")
    few_ticks(ax)
    ax.set_xlabel(axis_title(domain.axis_titles[order[0]]), fontsize="small")
    ax.set_ylabel(axis_title(domain.axis_titles[order[1]]), fontsize="small")
    _color_bar(ax, drawn, values, label)
    return drawn


def _color_bar(ax: Axes, drawn: Any, values: np.ndarray, label: str) -> None:
    """A bar as tall as the map, with a point at each end that some values pass."""
    below = (values < drawn.norm.vmin).any()
    above = (values > drawn.norm.vmax).any()
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.set_label(label, fontsize="small")
    bar.ax.locator_params(nbins=4)
    bar.ax.ticklabel_format(style="sci", scilimits=(-3, 5))
    bar.ax.tick_params(labelsize="small")
    bar.ax.yaxis.get_offset_text().set(fontsize="small", ha="left")


def _on_lattice(places: np.ndarray) -> bool:
    columns, rows = (len(np.unique(axis)) for axis in places.T)
    shares_lines = columns + rows <= len(places)
    return min(columns, rows) > 1 and shares_lines and columns * rows <= _MOST_CELLS_A_POINT * len(places)


def _lines(axis: np.ndarray, complete: bool) -> np.ndarray:
    """A lattice's lines along one axis. With holes in it, even spacing goes on across lines that hold no point."""
    lines = np.unique(axis)
    steps = (lines - lines[0]) / np.diff(lines).min()
    if complete or steps[-1] > _MOST_CELLS_A_POINT * len(lines) or np.abs(steps - steps.round()).max() > 0.05:
        return lines
    return np.interp(np.arange(round(steps[-1]) + 1), steps.round(), lines)


def _cells(ax: Axes, places: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    complete = math.prod(len(np.unique(axis)) for axis in places.T) <= len(places)
    across, up = (_lines(axis, complete) for axis in places.T)
    grid = np.full((len(up), len(across)), np.nan)
    grid[np.searchsorted(up, places[:, 1]), np.searchsorted(across, places[:, 0])] = values
    return ax.pcolormesh(across, up, grid, shading="nearest", **style)


def _triangles(ax: Axes, places: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    unit = (places - places.min(0)) / np.maximum(np.ptp(places, axis=0), 1e-300)  # the axes' units may differ
    try:
        triangles = Triangulation(*unit.T).triangles
    except (RuntimeError, ValueError):  # too few points, or all on one line
        return ax.scatter(places[:, 0], places[:, 1], c=values, s=16, **style)
    spacing = KDTree(unit).query(unit, [_SPACING_NEIGHBOR + 1])[0][:, 0]
    longest_side = np.linalg.norm(unit[triangles] - unit[np.roll(triangles, 1, axis=1)], axis=2).max(1)
    bridges_gap = longest_side > _MOST_BRIDGE * spacing[triangles].max(1)
    blank = bridges_gap | ~np.isfinite(values[triangles]).all(1)
    ax.margins(0)
    mesh = Triangulation(places[:, 0], places[:, 1], triangles, mask=blank)
    return ax.tripcolor(mesh, values, shading="gouraud", **style)


def sensors(ax: Axes, domain: Domain, places: np.ndarray, values: np.ndarray, like: Any, edge: str = "white") -> None:
    """Measurements at points (N, 2) of a field, on the colour scale of the image `like`."""
    size = float(np.clip(3000 / max(1, len(values)), 4, 36))
    across, up = places[:, _order(domain)].T
    ax.scatter(across, up, c=values, s=size, cmap=like.cmap, norm=like.norm, edgecolors=edge, linewidths=size / 40)
