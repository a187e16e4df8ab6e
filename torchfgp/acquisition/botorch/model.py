"""The emulator as a BoTorch `Model`."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from torchfgp._checks import as_tensor, require_finite
from torchfgp._types import ArrayLike
from torchfgp.acquisition.botorch.covariance import JointOutputs, joint_outputs
from torchfgp.acquisition.criteria.criterion import require_gaussian_process
from torchfgp.emulators import Prediction
from torchfgp.emulators.answers import independent_prediction
from torchfgp.emulators.base import BaseEmulator
from torchfgp.errors import InputError
from torchfgp.gp.linalg import cholesky


class EmulatorModel(Model):
    """A fitted emulator as a BoTorch model of its outputs, or of a summary of them, in the user's units.

    The posterior is joint over each batch of q points and differentiable. The weights are normal, with the emulator's
    covariance across outputs. The nugget, and the variance that the basis leaves out, count as observation noise.

    Args:
        emulator: A fitted emulator. A later `fit` or `update` of it leaves this model as it is.
        summary: None for all the outputs, flattened. Or weights in the shape of one run's outputs, for their weighted
            sum, whose posterior is normal and so suits analytic acquisition functions too. Or a differentiable
            function from tensors (..., *shape) to (...) or (..., summaries), for Monte Carlo acquisition functions.

    Example:
        >>> model = EmulatorModel(emulator, summary=lambda curves: curves.amax(-1))
        >>> acquisition = botorch.acquisition.qLogExpectedImprovement(model, best_f=y.amax(-1).max())
    """

    def __init__(
        self, emulator: BaseEmulator, *, summary: ArrayLike | Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.emulator = copy.copy(require_gaussian_process(emulator))
        outputs = self.emulator.outputs_
        self._function: Callable[[Tensor], Tensor] | None = summary if callable(summary) else None
        self._linear: Tensor | None = None
        if summary is not None and not callable(summary):
            linear = as_tensor(summary, "summary", outputs.mean.device).detach()
            if linear.shape not in (outputs.shape, outputs.mean.shape):
                raise InputError(f"summary must be a function or have shape {outputs.shape}, not {tuple(linear.shape)}")
            require_finite(linear, "summary")
            self._linear = linear.reshape(-1).clone()
        self._count = self._summarise(outputs.mean.expand(2, 3, -1)).shape[-1]

    @property
    def num_outputs(self) -> int:
        """How many numbers the model gives at each point."""
        return self._count

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, since this is one model and not a batch of them."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at batches of inputs (..., q, inputs); its samples are (..., q, outputs)."""
        if not isinstance(observation_noise, bool):
            raise InputError("observation_noise must be True or False; the emulator knows its own noise level")
        joint = joint_outputs(
            self.emulator.model_, self.emulator.outputs_, to_unit(self.emulator, X), observation_noise
        )
        posterior = SampledPosterior(self, joint, output_indices)
        scalarized = isinstance(posterior_transform, ScalarizedPosteriorTransform)
        if self._function is None and self.emulator.outputs_.transform is None:
            columns = torch.arange(self._count, dtype=torch.int64, device=joint.mean.device)
            columns = columns if output_indices is None else columns[output_indices]
            if scalarized or len(columns) == 1:
                return self._normal(joint, columns, posterior_transform)
        if scalarized:
            raise InputError("a nonlinear summary or transform has no normal posterior; use a Monte Carlo objective")
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def _summarise(self, values: Tensor) -> Tensor:
        """From flattened outputs (..., D) on the emulator's scale to (..., num_outputs)."""
        outputs = self.emulator.outputs_
        batch = values.shape[:-1]
        values = values if outputs.transform is None else outputs.transform.inverse(values)
        if self._function is None:
            return values if self._linear is None else values @ self._linear[:, None]
        result = self._function(values.reshape(*batch, *outputs.shape))
        if not isinstance(result, Tensor) or batch not in (result.shape, result.shape[:-1]):
            raise InputError(
                f"summary must map a tensor (..., *{outputs.shape}) to a tensor (...) or (..., summaries); reduce over "
                "its last axes, as in curves.amax(-1)"
            )
        return result[..., None] if result.shape == batch else result

    def _normal(self, joint: JointOutputs, columns: Tensor, transform: Any) -> Posterior:
        """The posterior of one output, or of the weighted sum that `transform` asks for."""
        scalarized = isinstance(transform, ScalarizedPosteriorTransform)
        mixing = transform.weights.to(joint.mean) if scalarized else joint.mean.new_ones(1)
        if mixing.shape != columns.shape:
            raise InputError(f"posterior_transform must have {len(columns)} weights, one for each output")
        linear = mixing.new_zeros(self._count).index_add(0, columns, mixing)
        linear = linear if self._linear is None else linear * self._linear
        mean = joint.mean @ linear + (transform.offset if scalarized else 0)

        sd = joint.sd * (joint.shapes @ linear)  # (..., q, K)
        covariance = torch.zeros_like(joint.correlation[..., 0, :, :])
        for group, correlation in enumerate(joint.correlation.unbind(-3)):
            members = sd[..., joint.group_of == group]
            covariance = covariance + members @ members.mT * correlation
        if joint.own_sd is not None:
            own = joint.own_sd * linear
            covariance = covariance + own @ own.mT * joint.own_correlation
        scale = covariance.detach().diagonal(dim1=-2, dim2=-1)[..., None].clamp_min(1e-200).sqrt()  # jitter is absolute
        root = scale * cholesky(covariance / scale / scale.mT)[0]
        posterior = GPyTorchPosterior(MultivariateNormal(mean, CholLinearOperator(TriangularLinearOperator(root))))
        return posterior if transform is None or scalarized else transform(posterior=posterior)


class SampledPosterior(Posterior):
    """Draws the outputs' errors in factored form, and maps them to the model's outputs."""

    def __init__(self, model: EmulatorModel, joint: JointOutputs, columns: list[int] | None) -> None:
        self._model = model
        self._joint = joint
        self._outputs = model.emulator.outputs_
        self._columns = slice(None) if columns is None else columns
        self._count = model.num_outputs if columns is None else len(columns)

    @property
    def device(self) -> torch.device:
        return self._joint.mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._joint.mean.dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, width = self._joint.sd.shape
        return torch.Size([*batch, width + (0 if self._joint.own_sd is None else len(self._outputs.mean))])

    @property
    def batch_shape(self) -> torch.Size:
        return self._joint.mean.shape[:-2]

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._joint.mean.shape[:-1], self._count])

    @property
    def mean(self) -> Tensor:
        """(..., q, outputs); a summary has none in closed form."""
        return self._prediction().mean.reshape(*self._joint.mean.shape[:-1], -1)[..., self._columns]

    @property
    def variance(self) -> Tensor:
        """(..., q, outputs); a summary has none in closed form."""
        return self._prediction().variance.reshape(*self._joint.mean.shape[:-1], -1)[..., self._columns]

    def _prediction(self) -> Prediction:
        if self._model._function is not None or self._model._linear is not None:
            raise InputError("a nonlinear summary has no closed-form moments; use a Monte Carlo acquisition function")
        joint = self._joint
        variance = joint.sd.square() @ joint.shapes.square()
        variance = variance if joint.own_sd is None else variance + joint.own_sd.square()
        unscaled = dataclasses.replace(self._outputs, inflation=torch.ones_like(self._outputs.inflation))
        return independent_prediction(unscaled, joint.mean.flatten(0, -2), variance.flatten(0, -2), None)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Samples (*sample_shape, ..., q, outputs) from standard normals (*sample_shape, *base_sample_shape)."""
        joint = self._joint
        values = joint.mean
        for group, root in enumerate(cholesky(joint.correlation)[0].unbind(-3)):
            members = (joint.group_of == group).nonzero()[:, 0]
            values = values + (root @ base_samples[..., members] * joint.sd[..., members]) @ joint.shapes[members]
        if joint.own_sd is not None:
            values = values + cholesky(joint.own_correlation)[0] @ base_samples[..., len(joint.shapes) :] * joint.own_sd
        return self._model._summarise(values)[..., self._columns]

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Samples from torch's own generator, as BoTorch expects; a seeded sampler leaves that generator alone."""
        shape = torch.Size([1]) if sample_shape is None else torch.Size(sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)


@GetSampler.register(SampledPosterior)
def _default_sampler(posterior: SampledPosterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    fits = posterior.base_sample_shape[-2:].numel() <= torch.quasirandom.SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if fits else IIDNormalSampler)(sample_shape, seed=seed)


def to_unit(emulator: Any, x: Tensor) -> Tensor:
    """Batches of inputs (..., q, d) in the unit cube (..., q, c). A categorical input must be at one of its levels."""
    inputs = emulator.inputs_
    x = as_tensor(x, "X", inputs.low.device)
    if x.ndim < 2 or x.shape[-1] != len(inputs.low):
        raise InputError(f"X must have shape (..., q, {len(inputs.low)}), not {tuple(x.shape)}")
    if not x.numel():
        raise InputError(f"X has shape {tuple(x.shape)}, which holds no points; give at least one")
    return inputs.to_unit(inputs.read(x.flatten(0, -2), "X")).unflatten(0, x.shape[:-1])
