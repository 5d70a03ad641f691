"""Where the observations lie, counted in the steps that a gap is given in."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import bounds, number_segments, ratio, slots, take
from ..._inputs.series import Timeline
from ..._spaces import Space

# As in cross-validation, a series must be this many gaps long.
_FEWEST_GAPS = 4


class Spacing(NamedTuple):
    """Tensors are ``(B, n)``, in time order, unless they say otherwise."""

    weight: Tensor  # at most 1
    time: Tensor
    # From 0. With a gap it counts distinct times, and else observations. A missing point has the
    # step of the observation before it, or -1.
    step: Tensor
    lag: Tensor  # (B, 1): points this many steps apart are independent
    middle: Tensor  # the index of the middle point at this time, kept within the observed span

    @classmethod
    def of(cls, timeline: Timeline, gap: Tensor | int) -> "Spacing":
        """An estimated ``gap (B,)`` shrinks to suit a short series. A given one is refused."""
        present, moment = timeline.weight > 0, timeline.fresh.cumsum(1)
        moment = moment - take(moment, present.long().argmax(1, keepdim=True))
        moment = moment.masked_fill(~present, -1).cummax(1).values
        rank, longest = present.cumsum(1) - 1, moment[:, -1] // _FEWEST_GAPS
        if (lone := rank[:, -1] == 0).any():
            raise ValueError(
                f"{timeline.place('y', int(lone.nonzero()[0]))} has one observation, which shows "
                "nothing of its noise. Leave that series out."
            )
        if isinstance(gap, int) and gap > int(longest.min()):
            raise ValueError(
                f"{timeline.place('y', int(longest.argmin()))} is too short for gap={gap}: the "
                f"noise shows only over {_FEWEST_GAPS} gaps or more. Lower gap to "
                f"{int(longest.min())} at most."
            )
        lag = 1 + longest.clamp(max=gap)[:, None]
        weight = timeline.weight / timeline.weight.amax(1, keepdim=True)
        time = timeline.instants().elapsed.where(present, 0)
        tie, size = number_segments(timeline.fresh)
        first, last = bounds(tie, size)
        start, stop = observed_span(weight)
        middle = (take(first, tie).clamp(start, stop) + take(last, tie).clamp(start, stop)) // 2
        return cls(weight, time, moment.where(lag > 1, rank), lag, middle)

    @property
    def length(self) -> Tensor:
        """``(B, 1)``, in steps."""
        return self.step[:, -1:] + 1

    def neighbours(self) -> "Neighbours":
        own, step = slots(self.step), self.step.contiguous()
        observed = (own * (self.weight > 0)).cummax(1).values
        is_first, is_last = step < self.lag, step + self.lag >= self.length
        before = torch.searchsorted(step, step - self.lag, right=True) - 1
        before = take(observed, before.clamp(min=0)).where(~is_first, own)
        after = torch.searchsorted(step, step + self.lag).where(~is_last, own)
        early, late = take(self.time, before), take(self.time, after)
        share = ratio(self.time - early, late - early).clamp(0, 1).where(late > early, 1 / 2)
        return Neighbours(before, after, share.masked_fill(is_first, 1).masked_fill(is_last, 0))


class Neighbours(NamedTuple):
    """``(B, n)``: the nearest independent observation before each point, and after it."""

    before: Tensor
    after: Tensor
    share: Tensor  # of the time from the one to the other; 1 or 0 where there is only one

    def between(self, model: Space, x: Tensor) -> Tensor:
        """Where each point would be on the geodesic between its neighbours."""
        return model.geodesic(take(x, self.before), take(x, self.after), self.share)

    def bend_variance(self, variance: Tensor) -> Tensor:
        """That of each point's distance from there, if the points have these variances."""
        early, late = take(variance, self.before), take(variance, self.after)
        return variance + (1 - self.share).square() * early + self.share.square() * late


def observed_span(weight: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, 1)``: the index of each series' first observation, and of its last."""
    present = weight > 0
    return present.long().argmax(1, keepdim=True), (slots(weight) * present).amax(1, keepdim=True)
