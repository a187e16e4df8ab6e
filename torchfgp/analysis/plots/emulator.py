"""Plots of an ensemble and of its emulator."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchfgp._checks import as_numpy, as_tensor, require_count
from torchfgp.analysis._ensemble import Domain, outputs_of, read_runs, remembered, require_emulator
from torchfgp.analysis.plots import drawing as draw
from torchfgp.analysis.plots.canvas import BLUE, COLORS, GREY, INK, RED, evenly, legend, panels, plain, single, title
from torchfgp.analysis.plots.measurements import Units, experiments
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.outputs import read_coords
from torchfgp.errors import InputError

_MOST_BANDS = len(COLORS)


def plot_ensemble(
    emulator: Any, observations: Any = None, *, runs: int = 150, standardize: bool | None = None, ax: Any = None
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
    y, domain = remembered(emulator).y, Domain.of_emulator(emulator)
    units, shown = Units.of(emulator, domain, standardize), evenly(len(y), require_count(runs, "runs"))
    measured = [units.measured(one) for one in experiments(observations, emulator.outputs_)]
    ax = single(ax, *(3.8, 5.2) if domain.kind == "field" else ())
    if domain.kind == "field":
        drawn = draw.image(ax, domain, units(y.nanmean(0)[None])[0], "ensemble mean")
        for one in measured:
            if len(one.values) < len(domain.places) / 2:  # a measured image would hide the ensemble
                draw.sensors(ax, one.places(domain), one.values, drawn)
        return ax
    if domain.kind == "scalar":
        ax.hist(units(y)[:, 0], min(40, max(5, round(len(y) ** 0.5))), color=GREY, alpha=0.6, label=f"{len(y):,} runs")
        for one in measured:
            ax.vlines(one.values, 0, 0.3, transform=ax.get_xaxis_transform(), color=RED, label="measured")
        ax.set(xlabel=plain(domain.names[0]) if domain.names else units.label, ylabel="runs")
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
        ax.set_ylabel(units.label)
    legend(ax)
    return ax


def plot_basis(emulator: Any, *, count: int = 6, axes: Any = None) -> np.ndarray:
    """The basis functions that carry the most variance, each scaled to one standard deviation of its weight.

    Args:
        emulator: A fitted emulator with one basis for all queries.
        count: How many functions, at most.
        axes: One axes for each, a figure, or None for a new pyplot figure.
    """
    if not hasattr(require_emulator(emulator), "model_"):
        raise InputError(f"a {type(emulator).__name__} has no single basis to draw; use Emulator")
    domain, outputs = Domain.of_emulator(emulator), emulator.outputs_
    sd = emulator.model_.weights.std(0)
    variance = sd.square() @ outputs.basis.square() + outputs.residual_variance
    pooling = domain.pooling(variance)
    shares = sd.square() * (outputs.basis.square() @ pooling) / (variance @ pooling).clamp_min(1e-300)
    chosen = shares.argsort(descending=True, stable=True)[: require_count(count, "count")].tolist()
    axes = panels(axes, len(chosen), 3 if domain.kind == "curve" else 2, 2.4 if domain.kind == "field" else 2.0)
    for ax, index in zip(axes, chosen, strict=True):
        values = as_numpy(sd[index] * outputs.basis[index] * pooling.sqrt())
        if domain.kind == "field":
            draw.image(ax, domain, values, centered=True)
        else:
            ax.axhline(0, color=GREY, linewidth=0.6)
            if domain.kind != "curve":
                draw.band(ax, domain, (0 * values, values), BLUE)
            draw.line(ax, domain, values, color=BLUE)
            draw.label_domain(ax, domain)
        title(ax, f"function {index}: {100 * float(shares[index]):.3g}%")
    return axes


def plot_prediction(
    emulator: Any, x: Any, truth: Any = None, *, level: float = 0.95, standardize: bool | None = None, ax: Any = None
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
    domain, queries = Domain.of_emulator(emulator), emulator.inputs_.read(x).detach()
    most = {"scalar": len(queries), "field": 1}.get(domain.kind, _MOST_BANDS)
    if not 0 < len(queries) <= most or (domain.kind == "field" and truth is not None):
        limit = "one query and no truth; see plot_field" if domain.kind == "field" else f"1 to {most or 'any'} queries"
        raise InputError(f"x has {len(queries)} rows, but one axes can show a {domain.kind} for {limit}")
    units = Units.of(emulator, domain, False if has_ability(emulator, "sites") else standardize)
    prediction = emulator.predict(queries)
    mean, low, high = (units(part) for part in (prediction.mean, *prediction.interval(level)))
    actual = np.full_like(mean, np.nan)
    if truth is not None:
        runs = read_runs(emulator, queries, truth, outputs_of(emulator))
        actual[runs.rows] = units(runs.y)
    ax = single(ax, *(3.8, 5.2) if domain.kind == "field" else ())
    if domain.kind == "field":
        draw.image(ax, domain, mean[0], "predicted mean")
        return ax
    along, name = _scalar_axis(as_numpy(queries), emulator.inputs_.labels) if domain.kind == "scalar" else (domain, "")
    rows = np.stack([mean, low, high, actual], 1)
    rows = rows.T if domain.kind == "scalar" else rows
    for index, (centre, lower, upper, values) in enumerate(rows):
        shift, first = 0.0 if along.kind == "curve" else 0.6 * ((index + 0.5) / len(rows) - 0.5), index == 0
        draw.line(ax, along, centre, shift, color=COLORS[index], label="emulator" if first else None)
        draw.band(ax, along, (lower, upper), COLORS[index], f"{100 * level:.4g}% interval" if first else "", shift)
        if truth is not None:
            simulated(ax, along, values, shift)
    draw.label_domain(ax, along)
    ax.set(xlabel=name or ax.get_xlabel(), ylabel=units.label)
    legend(ax)
    return ax


def simulated(ax: Axes, domain: Domain, values: np.ndarray, shift: float = 0.0) -> None:
    """A run of the simulator (D,), drawn over its prediction."""
    style: dict[str, Any] = {"linestyle": (0, (3, 2)), "linewidth": 1} if domain.kind == "curve" else {"marker": "x"}
    draw.line(ax, domain, values, shift, color=INK, label="simulator", **style)


def _scalar_axis(queries: np.ndarray, labels: list[str]) -> tuple[Domain, str]:
    varying = np.flatnonzero(np.ptp(queries, axis=0))
    if len(varying) == 1 and len(queries) > 10:
        return Domain("curve", queries[:, varying], located=True), plain(labels[varying[0]])
    return Domain("vector", np.arange(1.0 * len(queries))[:, None]), "query"


def plot_field(values: Any, coords: Any = None, *, label: str = "", centered: bool = False, ax: Any = None) -> Axes:
    """One two-dimensional field with its colour bar. The first coordinate runs to the right.

    Args:
        values: (rows, columns), or (D,) with coords. NaN is left blank.
        coords: Gridded or scattered points (D, 2), or a tuple of two axes; by default the indices.
        label: The colour bar's text, which may hold mathtext.
        centered: Use a diverging scale about zero, as for an error.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    field = as_tensor(values, "values").detach()
    field = field[0] if field.ndim > 1 and len(field) == 1 else field
    points = read_coords(coords, tuple(field.shape))
    if not field.numel() or (field.ndim if points is None else points.shape[1]) != 2:
        raise InputError(f"values has shape {tuple(field.shape)}; give one 2-D field, or its points as coords (D, 2)")
    places = np.indices(field.shape).reshape(2, -1).T * 1.0 if points is None else as_numpy(points)
    ax = single(ax, 3.8, 5.2)
    draw.image(ax, Domain("field", places, located=points is not None), as_numpy(field).ravel(), label, centered)
    return ax


def relevance(emulator: Any) -> np.ndarray | None:
    """Each input's share (d,) of the squared scaled distance; None for an emulator with no global lengthscales."""
    if hasattr(emulator, "summary_"):
        return np.array(list(emulator.summary_.relevance.values()))
    models: list[Any] = emulator.models_ if has_ability(emulator, "sites") else [getattr(emulator, "model_", None)]
    if not all(hasattr(model, "groups") for model in models):
        return None
    squares = torch.stack([group.scales for model in models for group in model.groups]).square()
    return as_numpy((squares / squares.sum(1, keepdim=True).clamp_min(1e-300)).mean(0))


def plot_relevance(emulator: Any, *, ax: Any = None) -> Axes:
    """Each input's share of the kernels' squared scaled distance: how quickly the outputs bend along it.

    An input with a strong but straight effect can score low; `sobol` measures shares of variance.

    Args:
        emulator: A fitted emulator with global lengthscales.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    shares = relevance(require_emulator(emulator))
    if shares is None:
        raise InputError(f"a {type(emulator).__name__} has no single set of lengthscales; use sobol and plot_sobol")
    order, ax = np.argsort(shares, kind="stable"), single(ax, min(12, 0.9 + 0.24 * len(shares)), 5.5)
    bars = ax.barh(range(len(order)), shares[order], 0.7, color=BLUE)
    ax.bar_label(bars, [f"{share:.1%}" for share in shares[order]], padding=3, fontsize="small")
    ax.set_yticks(range(len(order)), [plain(emulator.inputs_.labels[index]) for index in order])
    ax.set(xlabel="relevance (share of squared scaled distance)", xmargin=0.13, ymargin=0.02)
    return ax
