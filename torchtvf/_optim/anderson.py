"""Anderson's (1965) acceleration of a fixed-point iteration, with one in each row."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._base import TINY, norm

# The most rounds that are kept. An arc that winds twice round a sphere needs most of them.
_DEPTH = 40
# Keeps nearly parallel rounds from getting huge shares.
_RIDGE = 1e-12
# A row that is near enough stops after this many rounds with no gain.
_PATIENCE = 3


class Mixer(NamedTuple):
    """The last few rounds, oldest first."""

    step: Tensor  # (B, N): the last one
    extra: Tensor  # what was added to it
    overlap: Tensor  # (B, depth): of the changes with that step
    gram: Tensor  # (B, depth, depth): of the changes
    changes: tuple[Tensor, ...] = ()  # of the step, from one round to the next
    shifts: tuple[Tensor, ...] = ()  # of the point that it led to

    @classmethod
    def of(cls, step: Tensor) -> Self:
        """After a first ``step``, which is taken as it is."""
        return cls(step, torch.zeros_like(step), step[:, :0], step[:, :0, None][..., :0])

    def after(self, step: Tensor) -> tuple[Self, Tensor]:
        """The move: to the mixture of the last rounds whose step would have been least."""
        kept = slice(int(len(self.changes) == _DEPTH), None)
        changes = (*self.changes[kept], step - self.step)
        shifts = (*self.shifts[kept], step + self.extra)
        overlap = torch.cat([_dot(change, step) for change in changes], 1)
        # The newest change is a difference of steps, and so are its products with the others.
        newest = overlap[:, :-1] - self.overlap[:, kept]
        newest = torch.cat([newest, _dot(changes[-1], changes[-1])], 1)
        gram = torch.nn.functional.pad(self.gram[:, kept, kept], (0, 1, 0, 1))
        gram[:, -1], gram[:, :, -1] = newest, newest

        ridge = torch.diag_embed(_RIDGE * gram.diagonal(0, 1, 2) + TINY)
        shares = torch.linalg.solve_ex(gram + ridge, overlap[..., None]).result.nan_to_num(0, 0, 0)
        extra = torch.zeros_like(step)
        for share, shift in zip(shares.unbind(1), shifts, strict=True):
            extra.addcmul_(share, shift, value=-1)
        return type(self)(step, extra, overlap, gram, changes, shifts), step + extra


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, None] @ b[..., None])[:, 0]


def fixed_point(
    improve: Callable[[Tensor], Tensor], start: Tensor, tol: float, enough: float
) -> tuple[Tensor, bool]:
    """Of an affine map on ``(B, N)``, where this is GMRES; and whether every row got ``enough``.

    Both tolerances are relative. A row aims at ``tol``, unless noise in the map stops it first.
    """
    point = best = improve(start)
    mixer, least = Mixer.of(point - start), torch.full_like(start[:, 0], torch.inf)
    idle = torch.zeros_like(least)
    for _ in range(5 * _DEPTH):
        better = improve(point)
        size = (norm(better - point) / norm(better).clamp(min=TINY)).nan_to_num(0)
        gains = size < least
        best, least = better.where(gains[:, None], best), size.minimum(least)
        idle = (idle + 1) * ~gains
        if ((least <= tol) | ((least <= enough) & (idle >= _PATIENCE))).all():
            break
        mixer, move = mixer.after(better - point)
        point = point + move
    return best, bool((least <= enough).all())
