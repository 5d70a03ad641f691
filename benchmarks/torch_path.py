"""The path that a GPU takes, and the two counts that decide its speed there."""

from unittest import mock

from tests.operations import Operations
from torchtvf._kernels import dispatch

from .common import LAM, Row, certified, race, show, spd_series


def measure(work, y, space):
    with mock.patch.object(dispatch, "use_compiled", False):
        (seconds,) = race(lambda: certified(y, space, LAM), repeats=1)
        with Operations() as counted:
            certified(y, space, LAM)
    counts = f"{counted.total:,} operations, {counted.waits:,} host synchronisations"
    return Row(f"Pure torch, {work}", show(seconds), "", counts)


def rows(device):
    y = spd_series(1000, 150, 3, device)
    yield measure("1 × 150 SPD 3×3", y[:1], "spd")
    yield measure("1,000 × 150 SPD 3×3", y, "spd")
    yield measure("1,000 × 150 × 9, flat", y.flatten(2), "euclidean")
