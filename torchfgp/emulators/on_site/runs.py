"""Reading on-site ensembles, in which each site has its own runs, and any number of them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, column_names
from torchfgp._support import listing, warn
from torchfgp._types import Device
from torchfgp.bases.rows import without_code
from torchfgp.ensemble.runs import distinct
from torchfgp.ensemble.tables import match_columns, read_design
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


def read_runs(theta: Any, y: Any, sites: Tensor, missing: float | None, earlier: SiteRuns | None = None) -> SiteRuns:
    """Check the runs of each of the sites (S, C), and put them after any `earlier` ones.

    NaN in `y` is a failed run, or mere padding where `theta` is NaN too.
    """
    count, device = len(sites), sites.device
    outputs = _by_site(y, "y", count, device, "(sites, runs)")
    outputs = outputs if missing is None else [without_code(values, missing) for values in outputs]
    if _is_one_design(theta, count, outputs[0].numel()):
        theta = [theta] * count
    is_listed = isinstance(theta, list | tuple) and len(theta) > 0
    names = earlier.names if earlier else column_names(theta[0]) if is_listed else None
    if names is not None and is_listed:
        theta = [match_columns(table, names, f"theta[{site}]") for site, table in enumerate(theta)]
    designs = _by_site(theta, "theta", count, device, "(sites, runs, parameters)")
    designs = [design[:, None] if design.ndim == 1 else design for design in designs]
    parameters = (earlier.theta if earlier else designs)[0].shape[-1]
    runs = SiteRuns([], [], names, [])
    newly_failed, noisy = {}, []
    for site, (design, values) in enumerate(zip(designs, outputs, strict=True)):
        values = values[:, 0] if values.shape[1:] == (1,) else values
        design = design if len(design) else design.new_zeros(0, parameters)
        good = _successes(site, design, values, parameters)
        failed = (~good & ~design.isnan().all(1)).nonzero()[:, 0].tolist()
        if failed:
            newly_failed[site] = len(failed)
        design, values = design[good], values[good]
        if earlier:
            before = len(earlier.y[site]) + len(earlier.failed[site])
            failed = earlier.failed[site] + [before + row for row in failed]
            design = torch.cat([earlier.theta[site], design])
            values = torch.cat([earlier.y[site], values])
        different = distinct(torch.cat([design, values[:, None]], 1))[0] if len(values) else good[:0]
        runs.theta.append(design[different])
        runs.y.append(values[different])
        runs.failed.append(failed)
        if len(different) and len(distinct(design)[0]) < len(different):
            noisy.append(site)
    if few := [site for site, values in enumerate(runs.y) if len(values) < _FEWEST_RUNS]:
        raise InputError(f"site(s) {listing(few)} have fewer than {_FEWEST_RUNS} good runs; add runs or drop the sites")
    if newly_failed:
        where = listing([f"{number} at site {site}" for site, number in newly_failed.items()])
        total = sum(newly_failed.values())
        warn(f"{total} run(s) are NaN in y and are left out ({where}); failed_ lists them", DataWarning)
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
