"""The calibrated prediction beside the measurements, and what the simulator leaves unexplained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchfgp._checks import as_numpy, require_count, require_fraction
from torchfgp._names import positions
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.plots import drawing as draw
from torchfgp.analysis.plots import maps
from torchfgp.analysis.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    WIDTH,
    Target,
    axis_title,
    canvas,
    evenly,
    legend,
    plain,
    require_result,
)
from torchfgp.analysis.plots.measurements import Measured, Units, experiments, mean_image
from torchfgp.bases.interpolation import interpolation_matrix
from torchfgp.calibration import Posterior
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError

_DRAWS = 128
Curve = tuple[np.ndarray, np.ndarray, np.ndarray]  # a mean and the ends of its interval, each (D,)


def plot_calibration(
    posterior: Posterior,
    *,
    settings: int | Sequence[int] | None = None,
    level: float = 0.95,
    standardize: bool | None = None,
    emulator: int = 0,
    axes: Target = None,
) -> np.ndarray:
    """Above, the calibrated prediction and the measurements. Below, the discrepancy and the simulator's misses.

    There is a column for each setting of the controls. A scalar output has one column for all its experiments.

    Args:
        posterior: From `calibrate`.
        settings: Which distinct settings of the controls, counted from 0 in order of first appearance; by default
            up to three, or two for a field.
        level: The probability of the intervals.
        standardize: As for `plot_ensemble`.
        emulator: Which one, where several were calibrated together.
        axes: (2, columns) axes, a figure, or None for a new pyplot figure.
    """
    require_result(posterior, Posterior, "posterior", "calibrate")
    if require_count(emulator, "emulator", 0) >= len(posterior.emulators):
        raise InputError(f"emulator={emulator}, but the posterior has {len(posterior.emulators)}; count from 0")
    view = View(posterior, emulator, require_fraction(level, "level"), standardize)
    if view.domain.kind == "scalar":
        axes = canvas(axes, 2, 1, (WIDTH, 4.8)).reshape(2, 1)
        view.scalar(*axes[:, 0])
    else:
        chosen = _choose(settings, len(view.settings), view.columns)
        width, height = WIDTH, 5.4
        if view.domain.kind == "field":
            width = 5.0 if len(chosen) == 1 else WIDTH
            height = 2 * maps.panel_height(view.domain, width / len(chosen))
        axes = canvas(axes, 2, len(chosen), (width, height)).reshape(2, -1)
        for (top, bottom), index in zip(axes.T, chosen, strict=True):
            view.setting(top, bottom, view.settings[index])
    if view.domain.kind != "field":
        axes[0, 0].set_ylabel(axis_title(view.units.label))
        axes[1, 0].set_ylabel("difference" + (", transformed" if view.outputs.transform else ""))
        for ax in axes[:, 0]:
            legend(
                ax, loc="lower left", bbox_to_anchor=(0, 1.12 if ax.get_title("left") else 1), ncols=3, borderaxespad=0
            )
            _reserve_legend_room(ax)
    return axes


def _reserve_legend_room(ax: Axes) -> None:
    """Keep a legend that spans several columns out of the layout, which would squeeze them, but leave it a line."""
    key = ax.get_legend()
    assert key is not None
    key.set_in_layout(False)
    ax.annotate(" ", (0, 1.12 if ax.get_title("left") else 1), (0, 10), "axes fraction", "offset points", va="bottom")


def _choose(settings: Any, count: int, usual: int) -> list[int]:
    if settings is None:
        return evenly(count, usual).tolist()
    chosen = [require_count(index, "each of settings", 0) for index in np.ravel(settings).tolist()]
    if not chosen or max(chosen) >= count:
        raise InputError(f"settings must list numbers from 0 to {count - 1}, one for each distinct setting of controls")
    return chosen


class View:
    """One emulator's measurements, grouped by their controls, and the posterior's predictions for them."""

    def __init__(self, posterior: Posterior, index: int, level: float = 0.95, standardize: bool | None = None) -> None:
        self.posterior = posterior
        self.index = index
        self.level = level
        emulator = posterior.emulators[index]
        self.inputs = emulator.inputs_
        if has_ability(emulator, "sites"):
            zero = emulator.sites_.new_zeros(1)
            self.outputs = OutputSpace((), zero, zero[None], zero, zero)
            self.domain = Domain.of(self.outputs, None)
            self.controls = emulator.site_names_ or []
            standardize = False
        else:
            self.outputs = emulator.outputs_
            self.domain = Domain.of_emulator(emulator)
            self.controls = [label for label in self.inputs.labels if label not in {*posterior.names, *posterior.fixed}]
        self.units = Units.of(emulator, self.domain, standardize)
        grouped: dict[tuple[float, ...], list[Measured]] = {}
        for one in experiments(posterior.problem._plan.observations[index], emulator, self.outputs):
            grouped.setdefault(one.controls, []).append(one)
        self.settings = list(grouped.values())

    @property
    def columns(self) -> int:
        """How many settings fit side by side."""
        return 2 if self.domain.kind == "field" else 3

    def _shown(self, name: str, value: float) -> str:
        """A control's value, or its level."""
        (column,) = positions([name], self.inputs.labels)
        label = value if column is None else self.inputs.label_of(column, value)
        return f"{label:.3g}" if isinstance(label, float) else str(label)

    def heading(self, group: list[Measured]) -> str:
        """The first controls of a setting."""
        pairs = list(zip(self._names(group[0]), group[0].controls, strict=True))
        text = ", ".join(f"{plain(name)} = {plain(self._shown(name, value))}" for name, value in pairs[:2])
        return text + ", …" * (len(pairs) > 2)

    def _predict(self, groups: list[list[Measured]]) -> Any:
        import pandas

        rows = []
        for first, *_ in groups:
            names = self._names(first)
            columns = positions(names, self.inputs.labels)
            pairs = zip(columns, first.controls, strict=True)
            values = [value if column is None else self.inputs.label_of(column, value) for column, value in pairs]
            rows.append(dict(zip(first.control_names or range(len(values)), values, strict=True)))
        x = pandas.DataFrame(rows) if rows[0] else None
        return self.posterior.predict(x, draws=_DRAWS, emulator=self.index)

    def _names(self, one: Measured) -> list[str]:
        numbered = [f"control {column}" for column in range(len(one.controls))]
        return one.control_names or (self.controls if len(self.controls) == len(numbered) else numbered)

    def _curves(self, prediction: Any, count: int) -> tuple[Curve, np.ndarray, Curve | None]:
        """The prediction, the calibrated simulator's mean and the discrepancy, each (count * D,), as they are drawn."""
        mean, low, high = (self.units(v[:count]).ravel() for v in (prediction.mean, *prediction.interval(self.level)))
        simulator = self.units(prediction.emulator.mean[:count]).ravel()
        discrepancy = prediction.discrepancy
        if discrepancy is None:
            return (mean, low, high), simulator, None
        parts = (discrepancy.mean, *discrepancy.interval(self.level))
        centre, lower, upper = ((as_numpy(v[:count]).reshape(count, -1) / self._gap_scale).ravel() for v in parts)
        return (mean, low, high), simulator, (centre, lower, upper)

    @property
    def _gap_scale(self) -> np.ndarray:
        return self.units.scale if self.outputs.transform is None else np.ones_like(self.units.scale)

    def _misses(self, one: Measured, simulator: torch.Tensor) -> Measured:
        """The measurements less the calibrated simulator (D,), on the scale on which the discrepancy adds."""
        values = simulator.new_tensor(one.values)
        sd = one.sd
        transform = self.outputs.transform
        if transform is not None:
            values = transform.forward(values)
            simulator = transform.forward(simulator)
            sd = None
        if one.outputs is not None:
            scale = self._gap_scale[one.outputs]
            gaps = (as_numpy(values) - as_numpy(simulator)[one.outputs]) / scale
            return one._replace(values=gaps, sd=None if sd is None else sd / scale)
        assert self.outputs.coords is not None
        there = interpolation_matrix(self.outputs.coords, simulator.new_tensor(one.coords)) @ as_numpy(
            simulator.nan_to_num()
        )
        return one._replace(values=as_numpy(values) - there, sd=sd)

    def setting(self, top: Axes, bottom: Axes, group: list[Measured]) -> None:
        """One setting of the controls, with every experiment made there."""
        prediction = self._predict([group])
        domain = self.domain
        misses = [self._misses(one, prediction.emulator.mean[0].reshape(-1)) for one in group]
        shown = [self.units.measured(one) for one in group]
        top.set_title(self.heading(group), loc="left", fontsize="small")
        if domain.kind == "field":
            self._field(top, bottom, prediction, shown, misses)
            return
        self._bands(top, bottom, domain, *self._curves(prediction, 1))
        for ax, points, label in ((top, shown, "measured"), (bottom, misses, "measured minus calibrated simulator")):
            for one in points:
                draw.marks(ax, one.places(domain)[:, 0], one.values, one.sd, label=label)

    def scalar(self, top: Axes, bottom: Axes) -> None:
        """Every setting along one axis: the control if only one varies, and otherwise their order."""
        controls = np.array([group[0].controls for group in self.settings])
        domain = self._along_settings(controls)
        places = domain.places[:, 0]
        prediction = self._predict(self.settings)
        self._bands(top, bottom, domain, *self._curves(prediction, len(places)))
        for place, group, simulator in zip(places, self.settings, prediction.emulator.mean, strict=False):
            for one in group:
                shown = self.units.measured(one)
                miss = self._misses(one, simulator.reshape(1))
                at = np.full(len(one.values), place)
                draw.marks(top, at, shown.values, shown.sd, label="measured")
                draw.marks(bottom, at, miss.values, miss.sd, label="measured minus calibrated simulator")

    def _along_settings(self, controls: np.ndarray) -> Domain:
        """Where the settings (S, C) of a scalar's controls are drawn."""
        varying = np.flatnonzero(np.ptp(controls, axis=0))
        in_order = np.arange(1.0 * len(controls))[:, None]
        if len(varying) != 1:
            return Domain("vector", in_order, titles=["setting"])
        name = self._names(self.settings[0][0])[varying[0]]
        (column,) = positions([name], self.inputs.labels)
        if column is not None and self.inputs.categorical[column]:
            return Domain("vector", in_order, [self._shown(name, value) for value in controls[:, varying[0]]])
        title = name if column is None else self.inputs.titles[column]
        return Domain("curve" if len(controls) > 4 else "vector", controls[:, varying], located=True, titles=[title])

    def _bands(
        self, top: Axes, bottom: Axes, domain: Domain, system: Curve, simulator: np.ndarray, discrepancy: Curve | None
    ) -> None:
        interval = f"{100 * self.level:.4g}% interval"
        shift = 0.2 * (domain.kind == "vector" and not domain.located)
        name = "calibrated simulator" if discrepancy is None else "prediction"
        draw.line(top, domain, system[0], shift, color=BLUE, label=f"{name}, {interval}")
        draw.band(top, domain, system[1:], BLUE, shift=shift)
        bottom.axhline(0, color=GREY, linewidth=0.8)
        if discrepancy is not None:
            draw.line(top, domain, simulator, -shift, color=ORANGE, linestyle="--", label="calibrated simulator alone")
            draw.line(bottom, domain, discrepancy[0], shift, color=GREEN, label=f"discrepancy, {interval}")
            draw.band(bottom, domain, discrepancy[1:], GREEN, shift=shift)
        draw.label_domain(top, domain)
        draw.label_domain(bottom, domain)

    def _field(self, top: Axes, bottom: Axes, prediction: Any, shown: list[Measured], misses: list[Measured]) -> None:
        domain = self.domain
        drawn = maps.image(top, domain, self.units(prediction.mean[:1])[0], axis_title(domain.quantity or "prediction"))
        gaps = mean_image(misses, domain)
        label = "measured minus simulator"
        if prediction.discrepancy is not None:
            gaps = as_numpy(prediction.discrepancy.mean[0]).ravel() / self._gap_scale
            label = "discrepancy"
        sensors = [(one, miss) for one, miss in zip(shown, misses, strict=True) if not one.is_image(domain)]
        norm = maps.color_range(np.concatenate([gaps, *(miss.values for _, miss in sensors)]), centered=True)
        below = maps.image(bottom, domain, gaps, label, centered=True, norm=norm)
        for one, miss in sensors:
            maps.sensors(top, domain, one.places(domain), one.values, drawn)
            maps.sensors(bottom, domain, one.places(domain), miss.values, below, "0.3")

    def measured_images(self, settings: list[int], axes: Target) -> None:
        """The measured map at each of some settings, averaged over its experiments."""
        domain = self.domain
        size = (5.0, maps.panel_height(domain, 5.0)) if len(settings) == 1 else (WIDTH, maps.panel_height(domain))
        for ax, index in zip(canvas(axes, 1, len(settings), size), settings, strict=True):
            group = self.settings[index]
            maps.image(ax, domain, mean_image(group, domain), axis_title(domain.quantity or "measured"))
            ax.set_title(self.heading(group), loc="left", fontsize="small")
