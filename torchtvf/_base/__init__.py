"""What every layer needs: operations on batches, autograd guards, threads and messages."""

from .autograd import first_order, refusing, spoil, tracked, with_value
from .memory import DEVICE_SLICE, require_memory, scratch_budget
from .modes import Autocast, eager, full_precision
from .progress import Progress
from .rows import (
    EPS,
    TINY,
    bounds,
    cuts,
    norm,
    number_segments,
    pad,
    pool,
    ratio,
    sample,
    slots,
    take,
    trailing,
    used,
)
from .threads import hand_over, share, stop_if_abandoned
from .warnings import quietly, warn
