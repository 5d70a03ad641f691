"""The frames of vectors, for the costs that one denoising step cannot minimise."""

import torch
from torch import Tensor

from .._kernels.rows import take
from .frames import Unrolled


class NoCurvature:
    def __init__(self, r: Tensor) -> None:
        self.near = self.far = torch.zeros_like(r[..., :1])

    def scale(self, factors: Tensor, v: Tensor) -> Tensor:
        return factors * v

    def deliver(self, frame: Tensor, segment: Tensor, v: Tensor) -> Tensor:
        return v


class FlatFrames:
    def observe(self, y: Tensor) -> Tensor:
        return y

    sketch = anchor = point = observe

    def lift(self, vectors: Tensor, nearby: Tensor) -> Tensor:
        return vectors

    def logs(self, anchor: Tensor, segment: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        return data - take(anchor, segment), torch.ones_like(data[..., 0])

    def exp(self, anchor: Tensor, move: Tensor) -> Tensor:
        return anchor + move

    def unroll(self, anchor: Tensor, segment: Tensor, data: Tensor) -> Unrolled:
        jump, (residual, stiffness) = anchor.diff(dim=1), self.logs(anchor, segment, data)
        return Unrolled(anchor, jump, residual, stiffness, torch.zeros_like(jump[..., 0]))

    def advance(self, frame: Tensor, origin: Tensor, move: Tensor) -> Tensor:
        return take(frame, origin) + move

    def receive(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def curvature(self, r: Tensor) -> NoCurvature:
        return NoCurvature(r)


FLAT_FRAMES = FlatFrames()
