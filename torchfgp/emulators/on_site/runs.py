"""Reading on-site ensembles, in which each site has its own runs, and any number of them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, column_names
from torchfgp._support import listing, warn
from torchfgp._types import Device
from torchfgp.ensemble.inputs import match_columns, read_design
from torchfgp.ensemble.runs import distinct
from torchfgp.errors import DataWarning, InputError

_FEWEST_RUNS = 3


class SiteRuns(NamedTuple):
    """The runs that succeeded at each of S sites."""

    theta: list[Tensor]  # (n, P) for each site
    y: list[Tensor]  # (n,) for each site
    names: list[str] | None
    failed: list[list[int]]  # each site's failed runs


def read_sites(sites: Any, device: Device) -> Tensor:
    """Distinct sites (S, C)."""
    points = read_design(sites, "sites", device).clone()
    first, place = distinct(points)
    if len(first) < len(points):
        repeats = (first[place] != torch.arange(len(points), device=points.device)).nonzero()[:, 0].tolist()
        raise InputError(f"row(s) {listing(repeats)} of sites repeat earlier ones; list each once, with all its runs")
    return points


def read_runs(theta: Any, y: Any, count: int, device: Device) -> SiteRuns:
    """Check each of `count` sites' runs. NaN in `y` is a failed run, or mere padding where `theta` is NaN too."""
    outputs = _by_site(y, "y", count, device, "(sites, runs)")
    if _is_one_design(theta, count, outputs[0].numel()):
        theta = [theta] * count
    names = column_names(theta[0]) if isinstance(theta, list | tuple) and theta else None
    if names is not None:
        theta = [match_columns(table, names, f"theta[{site}]") for site, table in enumerate(theta)]
    designs = _by_site(theta, "theta", count, device, "(sites, runs, parameters)")
    designs = [design[:, None] if design.ndim == 1 else design for design in designs]
    runs, noisy = SiteRuns([], [], names, []), []
    for site, (design, values) in enumerate(zip(designs, outputs, strict=True)):
        values = values[:, 0] if values.shape[1:] == (1,) else values
        good = _successes(site, design, values, designs[0].shape[-1])
        runs.failed.append((~good & ~design.isnan().all(1)).nonzero()[:, 0].tolist())
        design, values = design[good], values[good]
        different = distinct(torch.cat([design, values[:, None]], 1))[0] if len(values) else good[:0]
        runs.theta.append(design[different])
        runs.y.append(values[different])
        noisy += [site] if len(different) and len(distinct(design)[0]) < len(different) else []
    if few := [site for site, values in enumerate(runs.y) if len(values) < _FEWEST_RUNS]:
        raise InputError(f"site(s) {listing(few)} have fewer than {_FEWEST_RUNS} good runs; add runs or drop the sites")
    if failed := [f"{len(rows)} at site {site}" for site, rows in enumerate(runs.failed) if rows]:
        total = sum(map(len, runs.failed))
        warn(f"{total} run(s) are NaN in y and are left out ({listing(failed)}); failed_ lists them", DataWarning)
    if noisy:
        warn(
            f"runs with the same parameters have different outputs at site(s) {listing(noisy)}; the nugget takes "
            "their spread as the simulator's noise",
            DataWarning,
        )
    return runs


def _is_one_design(theta: Any, count: int, runs: int) -> bool:
    """Whether `theta` is (runs, P) or (runs,). A shape that also fits a design for each site is read as that."""
    if isinstance(theta, list | tuple):
        return len(theta) == runs != count and np.ndim(theta[0]) < 2
    shape = tuple(getattr(theta, "shape", ()))
    return len(shape) in (1, 2) and shape[0] == runs and shape != (count, runs)


def _by_site(value: Any, name: str, count: int, device: Device, layout: str) -> list[Tensor]:
    if isinstance(value, list | tuple):
        items = [as_tensor(item, f"{name}[{site}]", device).detach() for site, item in enumerate(value)]
    else:
        items = list(torch.atleast_1d(as_tensor(value, name, device).detach()))
    if len(items) != count:
        raise InputError(
            f"there are {count} sites, but {name} has {len(items)} entries; give it as {layout}, or as a list with "
            "an array for each site"
        )
    return items


def _successes(site: int, design: Tensor, values: Tensor, parameters: int) -> Tensor:
    """Which of a site's runs (n,) gave an output."""
    if values.ndim != 1:
        raise InputError(
            f"y[{site}] has shape {tuple(values.shape)}; give one number for each run. For curves or fields, use "
            "Emulator, or list each output location as a site"
        )
    if design.shape != (len(values), parameters) or not parameters:
        raise InputError(
            f"theta[{site}] has shape {tuple(design.shape)}, but y[{site}] has {len(values)} runs; give "
            "(runs, parameters), with the same parameters at every site"
        )
    good = ~values.isnan()
    if bad := (good & ~(design.isfinite().all(1) & (values.abs() < 1e150))).nonzero()[:, 0].tolist():
        raise InputError(
            f"run(s) {listing(bad)} of site {site} have parameters that are not finite, or an infinite or huge "
            "output; correct them, or mark failures with NaN in y"
        )
    return good
