"""The networks in torch, for any device and for gradients. This is the twin of `fast`; the networks are a batch."""

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.grouped.network.fast import GRAM_SHIFT, SOFTNESS, TINY


def forward(layers: list[Tensor], x: Tensor) -> Tensor:
    """Outputs (K, Q, P) of K networks at points (Q, d + 1) or (K, Q, d + 1), which end in a constant 1."""
    for layer in layers[:-1]:
        linear = x @ layer[..., :-1]
        active = 0.5 * linear * (1 + linear * (linear.square() + SOFTNESS).rsqrt())
        x = torch.nn.functional.pad(active, (0, 1), value=1.0)
    return x @ layers[-1]


class _Optimiser:
    """SOAP for one layer (K, units in, units out): Adam in the eigenvectors of the gradients' two Gram matrices."""

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight
        self.mean = torch.zeros_like(weight)
        self.square = torch.zeros_like(weight)
        self.grams = [weight.new_zeros(len(weight), size, size) for size in weight.shape[1:]]
        self.left, self.right = (torch.diag_embed(torch.ones_like(gram[:, 0])) for gram in self.grams)

    def step(self, gradient: Tensor, settings: list[float]) -> None:
        rate, share, kept, memory, turning = settings
        if memory:
            self.grams[0].baddbmm_(gradient, gradient.mT, beta=memory)
            self.grams[1].baddbmm_(gradient.mT, gradient, beta=memory)
        if turning:
            momentum = self.left.mT @ self.mean @ self.right
            self.left = _turned(self.left, self.grams[0])
            self.right = _turned(self.right, self.grams[1])
            self.mean = self.left @ momentum @ self.right.mT
        rotated = self.left @ gradient @ self.right.mT
        self.mean.lerp_(rotated, share)
        self.square.lerp_(rotated.square_().add_(TINY), share)
        direction = self.mean * self.square.rsqrt()
        self.weight.baddbmm_(self.left.mT, direction @ self.right, beta=kept, alpha=-rate)


def _turned(axes: Tensor, gram: Tensor) -> Tensor:
    """One step of orthogonal iteration on the rows of `axes` (K, m, m)."""
    shift = TINY + GRAM_SHIFT * gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    return torch.linalg.qr((axes @ gram + shift * axes).mT.double())[0].mT.to(axes.dtype)


class Networks:
    """K networks in training, from first layers (K, units in, units out), inputs (n, units in) and targets (n, P)."""

    def __init__(self, layers: list[np.ndarray], x: np.ndarray, y: np.ndarray, device: torch.device) -> None:
        self.x = torch.tensor(x, device=device)
        self.y = torch.tensor(y, device=device)
        self.optimisers = [_Optimiser(torch.tensor(layer, device=device)) for layer in layers]

    def layers(self) -> list[np.ndarray]:
        """The present weights."""
        return [as_numpy(optimiser.weight) for optimiser in self.optimisers]

    def advance(self, batches: np.ndarray, importance: np.ndarray, schedule: np.ndarray, errors: np.ndarray) -> None:
        """Take S steps on rows (K, S, B) with factors (K, S, B), noting each row's squared error in `errors` (K, n)."""
        rows = torch.tensor(batches, device=self.x.device)
        factors = torch.tensor(importance, device=self.x.device)
        found = []
        for count, settings in enumerate(schedule.tolist()):
            with torch.enable_grad():
                layers = [optimiser.weight.detach().requires_grad_() for optimiser in self.optimisers]
                outputs = forward(layers, self.x[rows[:, count]])[..., : self.y.shape[1]]
                squared = (outputs - self.y[rows[:, count]]).square().sum(2)  # (K, B)
                loss = ((factors[:, count] * squared).sum(1) + TINY).sqrt().sum()
                gradients = torch.autograd.grad(loss, layers)
            for optimiser, gradient in zip(self.optimisers, gradients, strict=True):
                optimiser.step(gradient, settings)
            found.append(squared.detach())
        np.put_along_axis(errors, batches.reshape(len(batches), -1), as_numpy(torch.cat(found, 1)), 1)
