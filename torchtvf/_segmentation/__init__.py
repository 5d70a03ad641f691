"""From vectors to their change points, and the evidence for each."""

from .evidence import Evidence, critical_fall, weigh
from .grouping import Centres, group
from .segment import Request, Segmentation, noise_about, segment
from .vectors import Flattened, signal_of
