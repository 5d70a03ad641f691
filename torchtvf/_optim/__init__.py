"""General numerical methods, in which each row of a batch is a problem of its own."""

from .anderson import Mixer, fixed_point
from .conjugate_gradients import conjugate_gradients
from .loop import Finished, iterate
from .records import Record, concatenate, either, replace_rows, select
