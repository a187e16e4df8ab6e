"""Plots of an ensemble and of its emulator."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchfgp._checks import as_numpy, as_tensor, require_count
from torchfgp._frames import is_xarray
from torchfgp._types import ArrayLike
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.plots import drawing as draw
from torchfgp.analysis.plots import maps
from torchfgp.analysis.plots.canvas import (
    BLUE,
    COLORS,
    GREY,
    INK,
    RED,
    Target,
    axis_title,
    evenly,
    legend,
    panels,
    plain,
    single,
    title,
)
from torchfgp.analysis.plots.measurements import Measurements, Units, experiments
from torchfgp.analysis.runs import read_runs, remembered
from torchfgp.emulators.adapter import EmulatorLike, as_emulator
from torchfgp.emulators.base import BaseEmulator, has_ability, require_ability
from torchfgp.ensemble.coords import locate
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labelled import read_labelled
from torchfgp.ensemble.units import titled
from torchfgp.errors import InputError, UnsupportedError

_MOST_BANDS = len(COLORS)
_FEWEST_ON_A_CURVE = 10


def plot_ensemble(
    emulator: BaseEmulator,
    observations: Measurements = None,
    *,
    runs: int = 150,
    standardize: bool | None = None,
    ax: Target = None,
) -> Axes:
    """The simulator's runs with the measurements on top. A scalar is a histogram, and a field shows its mean.

    Args:
        emulator: A fitted emulator, which remembers its ensemble.
        observations: `Observations`, a list of them, or an array of values on the simulator's grid.
        runs: The most runs to draw.
        standardize: Draw each output in standard deviations from its ensemble mean. By default this is done for a
            vector whose outputs are too unlike to share an axis.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    y = remembered(as_emulator(emulator), "a plot of the ensemble").y
    domain = Domain.of_emulator(emulator)
    units = Units.of(emulator, domain, standardize)
    shown = evenly(len(y), require_count(runs, "runs"))
    measured = [units.measured(one) for one in experiments(observations, emulator, emulator.outputs_)]
    if domain.kind == "field":
        ax = maps.alone(ax, domain)
        drawn = maps.image(ax, domain, units(y.nanmean(0)[None])[0], axis_title(f"mean {units.label}"))
        for one in measured:
            if not one.is_image(domain):  # which would hide the ensemble
                maps.sensors(ax, domain, one.places(domain), one.values, drawn)
        return ax
    ax = single(ax)
    if domain.kind == "scalar":
        ax.hist(units(y)[:, 0], min(40, max(5, round(len(y) ** 0.5))), color=GREY, alpha=0.6, label=f"{len(y):,} runs")
        for one in measured:
            ax.vlines(one.values, 0, 0.3, transform=ax.get_xaxis_transform(), color=RED, label="measured")
        ax.set(xlabel=axis_title(units.label), ylabel="runs")
    else:
        label = f"{len(y):,} runs" if len(shown) == len(y) else f"{len(shown)} of {len(y):,} runs"
        draw.spaghetti(ax, domain, units(y[shown.tolist()]), label)
        for one in measured:
            draw.marks(
                ax,
                one.places(domain)[:, 0],
                one.values,
                one.sd if len(measured) == 1 else None,
                color=RED,
                label="measured",
            )
        draw.label_domain(ax, domain)
        ax.set_ylabel(axis_title(units.label))
    legend(ax)
    return ax


def plot_basis(emulator: BaseEmulator, *, count: int = 6, axes: Target = None) -> np.ndarray:
    """The basis functions that carry the most variance, each scaled to one standard deviation of its weight.

    Args:
        emulator: A fitted emulator with one basis for all queries.
        count: How many functions, at most.
        axes: One axes for each, a figure, or None for a new pyplot figure.
    """
    require_ability(as_emulator(emulator), "weights", "a plot of the basis")
    domain = Domain.of_emulator(emulator)
    outputs = emulator.outputs_
    sd = emulator.model_.weights.std(0)
    variance = sd.square() @ outputs.basis.square() + outputs.residual_variance
    pooling = domain.pooling(variance)
    shares = sd.square() * (outputs.basis.square() @ pooling) / (variance @ pooling).clamp_min(1e-300)
    chosen = shares.argsort(descending=True, stable=True)[: require_count(count, "count")].tolist()
    height = maps.panel_height(domain) if domain.kind == "field" else 2.0
    axes = panels(axes, len(chosen), 3 if domain.kind == "curve" else 2, height)
    for ax, index in zip(axes, chosen, strict=True):
        values = as_numpy(sd[index] * outputs.basis[index] * pooling.sqrt())
        if domain.kind == "field":
            maps.image(ax, domain, values, centered=True)
        else:
            ax.axhline(0, color=GREY, linewidth=0.6)
            if domain.kind != "curve":
                draw.band(ax, domain, (0 * values, values), BLUE)
            draw.line(ax, domain, values, color=BLUE)
            draw.label_domain(ax, domain)
        title(ax, f"function {index}: {100 * float(shares[index]):.3g}%")
    return axes


def plot_prediction(
    emulator: EmulatorLike,
    x: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    level: float = 0.95,
    standardize: bool | None = None,
    ax: Target = None,
) -> Axes:
    """Predicted means and intervals, with the simulator's own outputs if they are given.

    A scalar is drawn against the one input that varies in `x`, or else against the row. A field takes one query and
    shows its mean; `plot_field` draws its standard deviation or its error.

    Args:
        emulator: A fitted emulator.
        x: The queries (Q, d); up to eight for curves and vectors.
        truth: The simulator's outputs there (Q, *shape).
        level: The probability of the intervals.
        standardize: As for `plot_ensemble`.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    emulator = as_emulator(emulator)
    domain = Domain.of_emulator(emulator)
    queries = emulator.inputs_.read(x).detach()
    most = {"scalar": len(queries), "field": 1}.get(domain.kind, _MOST_BANDS)
    if not 0 < len(queries) <= most or (domain.kind == "field" and truth is not None):
        limit = "one query and no truth; see plot_field" if domain.kind == "field" else f"1 to {most or 'any'} queries"
        raise InputError(f"x has {len(queries)} rows, but one axes can show a {domain.kind} for {limit}")
    units = Units.of(emulator, domain, False if has_ability(emulator, "sites") else standardize)
    prediction = emulator.predict(queries)
    mean, low, high = (units(part) for part in (prediction.mean, *prediction.interval(level)))
    actual = np.full_like(mean, np.nan)
    if truth is not None:
        runs = read_runs(emulator.inputs_, emulator.outputs_, queries, truth)
        actual[runs.rows] = units(runs.y)
    if domain.kind == "field":
        ax = maps.alone(ax, domain)
        maps.image(ax, domain, mean[0], axis_title(f"predicted {domain.quantity or 'mean'}"))
        return ax
    ax = single(ax)
    along = _scalar_axis(as_numpy(queries), emulator.inputs_) if domain.kind == "scalar" else domain
    rows = np.stack([mean, low, high, actual], 1)
    rows = rows.T if domain.kind == "scalar" else rows
    for index, (centre, lower, upper, values) in enumerate(rows):
        shift = 0.0 if along.kind == "curve" else 0.6 * ((index + 0.5) / len(rows) - 0.5)
        first = index == 0
        draw.line(ax, along, centre, shift, color=COLORS[index], label="emulator" if first else None)
        draw.band(ax, along, (lower, upper), COLORS[index], f"{100 * level:.4g}% interval" if first else "", shift)
        if truth is not None:
            simulated(ax, along, values, shift)
    draw.label_domain(ax, along)
    ax.set_ylabel(axis_title(units.label))
    legend(ax)
    return ax


def simulated(ax: Axes, domain: Domain, values: np.ndarray, shift: float = 0.0) -> None:
    """A run of the simulator (D,), drawn over its prediction."""
    style: dict[str, Any] = {"linestyle": (0, (3, 2)), "linewidth": 1} if domain.kind == "curve" else {"marker": "x"}
    draw.line(ax, domain, values, shift, color=INK, label="simulator", **style)


def _scalar_axis(queries: np.ndarray, inputs: InputSpace) -> Domain:
    """Queries (Q, d) along the one input that varies, by its levels if it has any, or else in their order."""
    varying = np.flatnonzero(np.ptp(queries, axis=0)).tolist()
    in_order = np.arange(1.0 * len(queries))[:, None]
    if len(varying) == 1 and inputs.categorical[varying[0]]:
        return Domain("vector", in_order, [str(inputs.label_of(varying[0], row[varying[0]])) for row in queries])
    if len(varying) == 1 and len(queries) > _FEWEST_ON_A_CURVE:
        return Domain("curve", queries[:, varying], located=True, titles=[inputs.titles[varying[0]]])
    return Domain("vector", in_order, titles=["query"])


def plot_field(
    values: ArrayLike, coords: ArrayLike | None = None, *, label: str = "", centered: bool = False, ax: Target = None
) -> Axes:
    """One two-dimensional field with its colour bar. The first coordinate runs to the right, unless it is a latitude.

    Args:
        values: (rows, columns), or (D,) with coords, or an xarray that brings its own. NaN is left blank.
        coords: Gridded or scattered points (D, 2), or a tuple of two axes; by default the indices.
        label: The colour bar's text, which may hold mathtext.
        centered: Use a diverging scale about zero, as for an error.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    field = as_tensor(values, "values").detach()
    is_batch = field.ndim > 1 and len(field) == 1
    field = field[0] if is_batch else field
    own = None
    if is_xarray(values):
        one_run: Any = values
        own = read_labelled((one_run[0] if is_batch else one_run).expand_dims("run"), 1, "values").labels
    points, labels = locate(coords, own, tuple(field.shape))
    if not field.numel() or (field.ndim if points is None else points.shape[1]) != 2:
        raise InputError(f"values has shape {tuple(field.shape)}; give one 2-D field, or its points as coords (D, 2)")
    places = np.indices(field.shape).reshape(2, -1).T * 1.0 if points is None else points
    named = labels is not None and len(labels.domain) == 2 and all(axis.named for axis in labels.domain)
    titles = [titled(axis.name, axis.units) for axis in labels.domain] if labels and named else None
    domain = Domain("field", places, located=points is not None, titles=titles)
    ax = maps.alone(ax, domain)
    maps.image(ax, domain, as_numpy(field).ravel(), label, centered)
    return ax


def relevance(emulator: BaseEmulator) -> np.ndarray | None:
    """Each input's share (d,) of the squared scaled distance; None for an emulator with no global lengthscales."""
    has_scales = has_ability(emulator, "weights") or has_ability(emulator, "sites")
    return np.array(list(emulator.summary().relevance.values())) if has_scales else None


def plot_relevance(emulator: BaseEmulator, *, ax: Target = None) -> Axes:
    """Each input's share of the kernels' squared scaled distance: how quickly the outputs bend along it.

    An input with a strong but straight effect can score low; `sobol` measures shares of variance.

    Args:
        emulator: A fitted emulator with global lengthscales.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    shares = relevance(as_emulator(emulator))
    if shares is None:
        raise UnsupportedError(f"{type(emulator).__name__} has no single set of lengthscales; use sobol and plot_sobol")
    order = np.argsort(shares, kind="stable")
    ax = single(ax, min(12, 0.9 + 0.24 * len(shares)), 5.5)
    bars = ax.barh(range(len(order)), shares[order], 0.7, color=BLUE)
    ax.bar_label(bars, [f"{share:.1%}" for share in shares[order]], padding=3, fontsize="small")
    ax.set_yticks(range(len(order)), [plain(emulator.inputs_.labels[index]) for index in order])
    ax.set(xlabel="relevance (share of squared scaled distance)", xmargin=0.13, ymargin=0.02)
    return ax
