"""How far a round moves, given the flat problem's step. A rule sets the speed, never the answer.

``after`` takes that step ``(B, N)`` and the objective that it leads to. It gives the rule for the
next round, and the move. ``slack`` multiplies the inertia of observations beyond Huber's δ.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..._backends.torch.denoise import ROUND_OFF
from ..._optim import Mixer
from ..problem import Problem

_LEAST_SLACK, _LOOSEN, _TIGHTEN = 1e-6, 0.5, 4.0
# Huber's cost is a different quadratic in each few rounds, so old ones mislead.
_HUBER_LIFETIME = 10


class Mixed(NamedTuple):
    """Anderson's method, which starts afresh after ``lifetime`` rounds."""

    lifetime: float
    mixer: Mixer | None = None
    slack: float = 1.0

    def after(self, step: Tensor, objective: Tensor) -> tuple[Self, Tensor]:
        if self.mixer is None or len(self.mixer.changes) >= self.lifetime:
            return self._replace(mixer=Mixer.of(step)), step
        mixer, move = self.mixer.after(step)
        return self._replace(mixer=mixer), move


class Trusted(NamedTuple):
    """Levenberg's method, for Huber's cost on numbers, where an outlier has no curvature at all.

    A slack of 1 is reweighted least squares, which always gains. A slack of 0 is Newton's method.
    """

    slack: Tensor  # (B, 1)
    objective: Tensor  # (B,): where it stands

    @classmethod
    def first(cls, like: Tensor) -> Self:
        return cls(torch.ones_like(like[:, None]), torch.full_like(like, torch.inf))

    def after(self, step: Tensor, objective: Tensor) -> tuple[Self, Tensor]:
        gains = (objective <= self.objective * (1 + ROUND_OFF)) | (self.slack[:, 0] == 1)
        slack = self.slack * torch.where(gains, _LOOSEN, _TIGHTEN)[:, None]
        rule = type(self)(slack.clamp(_LEAST_SLACK, 1), objective.where(gains, self.objective))
        return rule, step * gains[:, None]


StepRule = Mixed | Trusted


def first_rule(problem: Problem) -> StepRule:
    if problem.huber is None:
        return Mixed(math.inf)
    return Trusted.first(problem.lam) if problem.y[0, 0].numel() == 1 else Mixed(_HUBER_LIFETIME)
