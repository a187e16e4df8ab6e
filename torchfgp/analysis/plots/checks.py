"""Plots of validation and of learning curves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter
from scipy.special import stdtr

from torchfgp._checks import as_numpy, generator
from torchfgp.analysis.learning import LearningCurve
from torchfgp.analysis.plots import drawing as draw
from torchfgp.analysis.plots import maps
from torchfgp.analysis.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    SKY,
    WIDTH,
    Target,
    axis_title,
    canvas,
    legend,
    plain,
    require_result,
    single,
    title,
)
from torchfgp.analysis.plots.emulator import simulated
from torchfgp.analysis.text import percent
from torchfgp.analysis.validation import Validation
from torchfgp.emulators.evidence import nan_variance

_MOST_DOTS = 5000
_LEVELS = np.array([0.02, *np.linspace(0.1, 0.9, 9), 0.95, 0.99])
_EDGE = 5.0  # of the residuals' histogram


def plot_validation(validation: Validation, *, axes: Target = None) -> np.ndarray:
    """Predicted against simulated values, the error of each output, standardised residuals, and coverage by level.

    Args:
        validation: From `cross_validate` or `validate`.
        axes: Four axes, a figure, or None for a new pyplot figure. They are returned as (2, 2).
    """
    require_result(validation, Validation, "validation", "cross_validate or validate")
    axes = canvas(axes, 2, 2, (WIDTH, 5.8))
    for ax, panel in zip(axes, (_agreement, _errors, _residuals, _coverage), strict=True):
        panel(ax, validation)
    return axes.reshape(2, 2)


def _agreement(ax: Axes, validation: Validation) -> None:
    truth = validation._scaled
    mean = validation._predicted.centre
    unit = ""
    if validation._domain.kind != "scalar":  # the mean curve would flatter any emulator
        centre = truth.nanmean(0)
        scale = validation._domain.pooling(validation._variance).sqrt()
        truth = (truth - centre) * scale
        mean = (mean - centre) * scale
        unit = ", standardised" if validation._domain.kind == "vector" else " minus the mean run"
    present = np.flatnonzero(~np.isnan(as_numpy(truth)))
    cells = generator(0).choice(present, min(len(present), _MOST_DOTS), replace=False)
    size, alpha = (4, 0.7) if len(cells) < 300 else (2.2, 0.4)
    dots = as_numpy(truth).ravel()[cells], as_numpy(mean).ravel()[cells]
    ax.plot(*dots, "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=alpha, rasterized=True)
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color=INK, linewidth=0.6)
    scale_note = "" if validation._predicted.transform is None else "transformed "
    what = axis_title(validation._domain.quantity or "") if validation._domain.kind == "scalar" else ""
    ax.set(xlim=ends, ylim=ends, xlabel=f"{scale_note}simulated {what}".strip() + unit, ylabel="predicted")
    known = not np.isnan(validation.explained)
    title(ax, f"Explains {percent(max(0.0, validation.explained))}" if known else "Agreement")


def _errors(ax: Axes, validation: Validation) -> None:
    domain = validation._domain
    predicted = validation._predicted
    if domain.kind == "scalar":
        ax.axhline(0, color=INK, linewidth=0.6)
        centre, reach = (
            as_numpy(predicted.centre)[:, 0],
            as_numpy(predicted.reach(validation.level) * predicted.sd)[:, 0],
        )
        if validation._noise_sd:  # which may vary from run to run
            label = f"{100 * validation.level:.4g}% intervals"
            ax.vlines(centre, -reach, reach, color=SKY, alpha=0.35, linewidth=0.8, label=label, rasterized=True)
            legend(ax, fontsize="x-small")
        ax.plot(centre, as_numpy(validation._errors), "o", color=BLUE, markersize=2.5, alpha=0.6)
        ax.set(xlabel="predicted", ylabel="simulated minus predicted")
        title(ax, "Error of each run")
        return
    scale = domain.pooling(validation._variance)
    rmse, stated, spread = (
        as_numpy((part * scale).sqrt())
        for part in (validation._errors.square().nanmean(0), predicted.sd.square().mean(0), validation._variance)
    )
    title(ax, "Error of each output")
    if domain.kind == "field":
        maps.image(ax, domain, rmse, "RMSE")
        return
    if domain.kind == "curve":
        draw.line(ax, domain, spread, color=GREY, linewidth=1, label="sd between runs")
    if validation._measured_noise is not None:
        noise = as_numpy((validation._measured_noise * scale).sqrt())
        draw.line(ax, domain, noise, color=GREEN, linewidth=1, linestyle=":", label="simulator's noise")
    draw.line(ax, domain, stated, color=RED, linewidth=1, markerfacecolor="none", label="predicted sd")
    draw.line(ax, domain, rmse, color=BLUE, linewidth=1, label="RMSE")
    if domain.kind == "curve" and (rmse > 0).any():
        top = np.nanmax([spread, rmse, stated])
        ax.set(yscale="log", ylim=(max(np.nanmax(rmse) / 1e3, rmse[rmse > 0].min() / 10), 2 * top))
    else:
        ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    draw.label_domain(ax, domain)
    units = axis_title(domain.quantity or "output units") if predicted.transform is None else "transformed units"
    ax.set_ylabel(units if domain.kind == "curve" else "share of the sd between runs")
    legend(ax, fontsize="x-small")


def _residuals(ax: Axes, validation: Validation) -> None:
    if not validation._has_intervals:
        ax.text(0, 1, "The model states no uncertainty.", va="top", transform=ax.transAxes)
        ax.set_axis_off()
        return
    residuals = as_numpy(validation._residuals).ravel()
    residuals = residuals[~np.isnan(residuals)]
    edges = np.linspace(-_EDGE, _EDGE, 42 if len(residuals) > 500 else 22)
    counts = np.histogram(residuals.clip(-_EDGE, _EDGE), edges)[0]
    ax.stairs(counts / max(1, len(residuals)) / np.diff(edges), edges, fill=True, color=SKY, label="held out")
    fine = np.linspace(-_EDGE, _EDGE, 402)
    dofs, runs = np.unique(as_numpy(validation._predicted.dof), return_counts=True)
    below = runs @ stdtr(dofs[:, None], fine / np.sqrt(1 - 2 / dofs[:, None])) / runs.sum()
    ax.plot((fine[1:] + fine[:-1]) / 2, np.diff(below) / np.diff(fine), color=INK, linewidth=1, label="expected")
    beyond = np.count_nonzero(np.abs(residuals) > _EDGE) / max(1, len(residuals))
    note = f" ({100 * beyond:.2g}% beyond ±{_EDGE:g})" if beyond else ""
    ax.set(xlabel=f"error / predicted sd{note}", ylabel="density", xlim=(-_EDGE, _EDGE))
    title(ax, "Standardised residuals")
    legend(ax, loc="upper right", fontsize="x-small")


def _coverage(ax: Axes, validation: Validation) -> None:
    if not validation._has_intervals:
        ax.set_axis_off()
        return
    share, error = np.array([validation.coverage(level) for level in _LEVELS]).T
    ax.plot([0, 1], [0, 1], color=INK, linewidth=0.6)
    ax.fill_between(_LEVELS, share - 2 * error, share + 2 * error, color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(_LEVELS, share, "o-", color=BLUE, markersize=3, linewidth=1.2)
    ax.text(0.04, 0.95, "too wide", color=GREY, fontsize="small", va="top")
    ax.text(0.97, 0.05, "too narrow", color=GREY, fontsize="small", ha="right")
    ax.set(xlim=(0, 1.01), ylim=(0, 1.01), xlabel="interval's level", ylabel="values covered")
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    covered = validation.coverage()[0]
    title(ax, "Coverage" if np.isnan(covered) else f"{100 * validation.level:.4g}% intervals cover {covered:.1%}")


def plot_held_out(validation: Validation, *, axes: Target = None) -> np.ndarray:
    """The typical and the worst held-out run: each with its prediction, and below that its error.

    Args:
        validation: From `cross_validate` or `validate`.
        axes: Four axes, a figure, or None for a new pyplot figure. They are returned as (2, 2).
    """
    require_result(validation, Validation, "validation", "cross_validate or validate")
    domain = validation._domain
    height = 2 * maps.panel_height(domain) if domain.kind == "field" else 5.0
    axes = canvas(axes, 2, 2, (WIDTH, height)).reshape(2, 2)
    order = validation._run_errors.argsort(stable=True).tolist()
    scale = as_numpy(domain.pooling(nan_variance(validation._runs.y)).sqrt())
    centre = as_numpy(validation._runs.y.nanmean(0)) if domain.kind == "vector" else 0.0
    unit = ", in sds" if domain.kind == "vector" else ""
    for (top, bottom), word, run in zip(axes.T, ("Median", "Worst"), (order[len(order) // 2], order[-1]), strict=True):
        parts = (validation.truth, validation.mean, validation.low, validation.high)
        truth, mean, low, high = ((as_numpy(part[run]).ravel() - centre) * scale for part in parts)
        title(top, f"{word} error: {plain(validation._name(run))}")
        if domain.kind == "field":
            maps.image(top, domain, truth, axis_title(domain.quantity or "simulator"))
            maps.image(bottom, domain, truth - mean, "error", centered=True)
            continue
        draw.line(top, domain, mean, color=BLUE, label="emulator")
        draw.band(top, domain, (low, high), BLUE, f"{100 * validation.level:.4g}% interval")
        simulated(top, domain, truth)
        draw.band(bottom, domain, (low - mean, high - mean), BLUE)
        bottom.axhline(0, color=BLUE, linewidth=0.8)
        draw.line(bottom, domain, truth - mean, color=INK, linewidth=1, marker="" if domain.kind == "curve" else "x")
        draw.label_domain(top, domain)
        draw.label_domain(bottom, domain)
    if domain.kind != "field":
        axes[0, 0].set_ylabel(f"output{unit}" if unit else axis_title(domain.quantity or "output"))
        axes[1, 0].set_ylabel(f"error{unit}")
        legend(axes[0, 0], fontsize="x-small")
    return axes


def plot_learning_curve(curve: LearningCurve, *, ax: Target = None) -> Axes:
    """The held-out RMSE against the number of runs, with bars of two standard errors.

    Args:
        curve: From `learning_curve`.
        ax: Where to draw: axes, a figure, or None for a new pyplot figure.
    """
    require_result(curve, LearningCurve, "curve", "learning_curve")
    ax = single(ax, 3.2, 5.0)
    rmse = as_numpy(curve.rmse)
    error = 2 * as_numpy(curve.rmse_error)
    ax.errorbar(curve.sizes, rmse, [np.minimum(error, 0.9 * rmse), error], fmt="o-", color=BLUE, label="held-out RMSE")
    ax.axhline(curve.output_sd, color=GREY, linestyle="--", linewidth=1, label="sd between runs")
    ax.set(xscale="log", xlabel="runs in the fit", ylabel="output units")
    ax.set_xticks(curve.sizes, [f"{size:,}" for size in curve.sizes])
    ax.set_xticks([], minor=True)
    if rmse.all():
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if curve.output_sd < 100 * rmse.min() else (1,)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    legend(ax)
    return ax
