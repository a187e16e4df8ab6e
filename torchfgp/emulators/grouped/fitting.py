"""The steps of `Emulator.fit`: prepare, choose a model, check it on held-out runs, and say what was found."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp._support import warn
from torchfgp.emulators.grouped import gaps
from torchfgp.emulators.grouped.assessment import Assessment, assess
from torchfgp.emulators.grouped.choice import Choice, by_estimator, by_race
from torchfgp.emulators.grouped.options import Options
from torchfgp.emulators.grouped.preparation import Prepared, WarmStart, prepare
from torchfgp.emulators.grouped.suspects import find_suspects
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import Ensemble
from torchfgp.ensemble.runs import Runs, warn_of_repeats
from torchfgp.errors import ConvergenceWarning, DataWarning
from torchfgp.gp import Group, WeightModel

_RUNS_FOR_RELEVANCE = 10_000


class Fitted(NamedTuple):
    """What an `Emulator` learns, under the names of its attributes."""

    inputs_: InputSpace
    outputs_: OutputSpace
    model_: WeightModel
    runs_: Runs
    projector_: Tensor  # (R, D): weights = (outputs - mean) @ projector_.T
    start_: Group  # where a warm start begins
    summary_: Summary


def fit(options: Options, data: Ensemble, previous: WarmStart | None) -> tuple[Fitted, bool]:
    """The fit, and whether Ctrl-C cut it short."""
    prepared = prepare(options, data, previous)
    if data.partial.any() and options.estimator is None:
        prepared = gaps.refilled(prepared)
    if prepared.noise is not None and prepared.noise.precision is None:
        repeated = torch.isin(prepared.runs.site, prepared.noise.sites[prepared.noise.sizes > 0])
        warn_of_repeats(int(repeated.sum()))
    choice = by_race(prepared) if options.estimator is None else by_estimator(prepared)
    if choice.interrupted:
        warn("the fit was interrupted; the emulator keeps the best model so far", ConvergenceWarning)
    projector = (choice.layout.mixing.T @ prepared.source.projector).div_(prepared.standardised.scale)
    found = assess(prepared, choice, _output_space(prepared, choice), projector)
    summary = _summary(prepared, choice, found, _suspect_rows(prepared, choice))
    fitted = Fitted(choice.inputs, found.outputs, found.model, prepared.runs, projector, choice.shared, summary)
    doubt = gaps.doubt_of(prepared, choice.model.x, choice.shared) if options.intervals == "calibrated" else None
    return fitted if doubt is None else _with_doubt(fitted, doubt, prepared), choice.interrupted


def _output_space(prepared: Prepared, choice: Choice) -> OutputSpace:
    data, source, layout = prepared.data, prepared.source, choice.layout
    scale = prepared.standardised.scale * (data.moments.variance > 0)
    noise = None if prepared.noise is None else prepared.noise.left_out_by(layout).minimum(layout.residual)
    return data.output_space(
        data.moments.mean,
        layout.basis * scale,
        layout.residual * scale.square(),
        torch.ones_like(scale),
        residual_noise=None if noise is None else noise * scale.square(),
        functions=source.functions,
        mixing=None if source.mixing is None else layout.mixing.T @ source.mixing,
    )


def _with_doubt(fitted: Fitted, doubt: gaps.Doubt, prepared: Prepared) -> Fitted:
    """The fit with further basis functions, which carry the doubt in filled values and nothing else."""
    outputs, extra = fitted.outputs_, len(doubt.basis)

    def padded(rows: Tensor) -> Tensor:
        return torch.cat([rows, rows.new_zeros(extra, *rows.shape[1:])])

    # The inflation was measured where values are known. It may widen the doubt, but not narrow it.
    scale = prepared.standardised.scale * (prepared.data.moments.variance > 0) / outputs.inflation.clamp_max(1).sqrt()
    correlation = outputs.correlation
    outputs = dataclasses.replace(
        outputs,
        basis=torch.cat([outputs.basis, doubt.basis * scale]),
        mixing=None if outputs.mixing is None else padded(outputs.mixing),
        correlation=correlation and dataclasses.replace(correlation, reference=padded(correlation.reference)),
    )
    model = gaps.with_doubt(fitted.model_, doubt)
    return fitted._replace(outputs_=outputs, model_=model, projector_=padded(fitted.projector_))


def _suspect_rows(prepared: Prepared, choice: Choice) -> list[int]:
    """The user's rows that look corrupt, with a warning that names them."""
    if choice.interrupted:
        return []
    group = choice.shared if prepared.options.estimator is None else choice.model.groups[0]
    rows = prepared.runs.given_rows[find_suspects(prepared, choice.model.x, group)].tolist()
    if rows:
        warn(
            f"{len(rows)} run(s) are unlike all the others, and may be corrupt: {prepared.runs.name_rows(rows)}. They "
            "spoil the fit around them; if they are wrong, set their outputs to NaN (or give a code such as -9999 as "
            "missing=) and fit again",
            DataWarning,
        )
    return rows


def _summary(prepared: Prepared, choice: Choice, found: Assessment, suspect_rows: list[int]) -> Summary:
    data, design, layout, model = prepared.data, prepared.design, choice.layout, found.model
    cells = slice(None) if data.mask is None else ~data.mask
    bends = [] if choice.inputs.bends is None else choice.inputs.bends.tolist()
    transform = None if data.transform is None else data.transform.choice
    in_units = prepared.runs.y - prepared.runs.y.nanmean(0) if transform else None
    return Summary(
        runs=len(data.x),
        distinct_runs=len(model.x),
        failed_rows=data.failed_rows,
        partial_runs=int(data.partial.sum()),
        shape=data.shape,
        weights=len(layout.basis),
        explained=1 - float(layout.residual.sum() / prepared.standardised.spread.sum().clamp_min(1e-300)),
        grouping=layout.name,
        kernels=[g.kernel if isinstance(g.kernel, str) else type(g.kernel).__name__ for g in model.groups],
        nuggets=[group.nugget for group in model.groups],
        neighbors=None if model.neighbor_count() == len(model.x) else model.neighbors,
        tried=choice.tried,
        relevance=_relevance(choice),
        bends={name: bend for name, bend in zip(choice.inputs.column_labels, bends, strict=False) if bend},
        rmse=found.rmse,
        output_sd=float(data.moments.variance[cells].mean().sqrt()),
        noise_sd=found.noise_sd,
        coverage=found.coverage,
        design=design.found,
        held_out=design.held_out,
        rmse_by_input={
            design.named(s.inputs): part for s, part in zip(design.tested, found.rmse_by_split, strict=False)
        },
        suspect_rows=suspect_rows,
        noise_range=_noise_range(model, found.noise_sd),
        transform=transform if transform is None or isinstance(transform, str) else "transformed",
        rmse_in_units=found.rmse_in_units,
        output_sd_in_units=None if in_units is None else float(in_units.square().nanmean().sqrt()),
        optimism=choice.optimism.standardised,
        worst_share=found.worst_share,
        shared_weight=layout.shared_weight,
        network_weight=0.0 if choice.network is None else choice.network.weight,
        network_error=None if choice.network is None else choice.network.error,
    )


def _relevance(choice: Choice) -> dict[str, float]:
    """Each input's share of the squared scaled distance, averaged over the groups by their variance."""
    model, inputs = choice.model, choice.inputs
    variances = model.weights[:_RUNS_FOR_RELEVANCE].square().mean(0) * choice.layout.basis.square().sum(1)
    shares = inputs.per_input(torch.stack([group.scales.square() for group in choice.plain_groups or model.groups]))
    shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-300)
    relevance = (variances + 1e-300) @ shares[model.group_of]
    return dict(zip(inputs.labels, (relevance / relevance.sum().clamp_min(1e-300)).tolist(), strict=True))


def _noise_range(model: WeightModel, noise_sd: float) -> tuple[float, float] | None:
    """The noise's sd in the quietest and the noisiest twentieth of the runs, if it varies."""
    if model.noise is None or model.noise.shape is None:
        return None
    factors = model.noise_factor(model.x[:_RUNS_FOR_RELEVANCE])
    low, high = (noise_sd * factors.quantile(factors.new_tensor([0.05, 0.95])).sqrt()).tolist()
    return low, high
