"""A chain of geodesics, rolled out into a flat space. There its kinks are the true ones."""

import torch
from torch import Tensor

from ..._base import pad, slots
from ..._spaces.frames import Frames


def positions(steps: Tensor) -> Tensor:
    return pad(steps.cumsum(1), 1, 0)


class Bending:
    """What curvature adds to ``D``: to how the kinks change as the nodes move. It is symmetric."""

    def __init__(self, frames: Frames, frame: Tensor, steps: Tensor, inverse_step: Tensor) -> None:
        self._inverse_step = inverse_step[..., None]
        steps = torch.where(self._inverse_step > 0, steps, 0)
        self._curvature = frames.curvature(frame, slots(steps), steps)

    def __call__(self, v: Tensor) -> Tensor:
        scale = -self._inverse_step
        at_start, at_end = self._curvature.at_both(scale * v[:, :-1], scale * v[:, 1:])
        return pad(at_start, 0, 1) + pad(at_end, 1, 0)
