"""An estimated gap, of a series whose smooth curve has passed for slow noise."""

import torch
from torch import Tensor

from ..._inputs.series import Timeline
from ..._spaces import Space
from .spacing import Spacing

# Noise that is worth fewer independent points than this cannot be told from a curve.
_FEWEST_INDEPENDENT = 10


def without_drift(model: Space, y: Tensor, timeline: Timeline, gap: Tensor) -> Tensor:
    """``(B,)``. Such a series gets the gap at which its variogram is flattest.

    A point's distance from the geodesic between its neighbours grows with their lag for as long as
    they share its noise, and grows again once the curve bends between them.
    """
    at = Spacing.of(timeline, gap)
    drifts = _FEWEST_INDEPENDENT * at.lag[:, 0] > at.length[:, 0]
    drifts = drifts & (at.lag[:, 0] > 1)
    if not drifts.any():
        return gap
    lags = 2 ** torch.arange(int(at.lag.max()).bit_length() + 1, device=gap.device)

    def typical_bend(lag: Tensor) -> Tensor:
        middle = at._replace(lag=lag.expand_as(at.lag)).neighbours().between(model, y)
        inner = (at.weight > 0) & (at.step >= lag) & (at.step + lag < at.length)
        return model.dist(middle, y).where(inner, torch.nan).nanmedian(1).values

    bend = torch.stack([typical_bend(lag) for lag in lags], 1)
    growth = (bend[:, 1:] / bend[:, :-1]).nan_to_num(torch.inf, torch.inf)
    flattest = lags[growth.where(lags[:-1] <= at.lag, torch.inf).argmin(1)]
    return torch.where(drifts, flattest - 1, gap)
