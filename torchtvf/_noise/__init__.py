"""The model of the noise, by which both estimators tell a change from autocorrelation.

`whiten` needs no partition. `fit_noise` then gives the `Noise` about one.
"""

from .bursts import discount_bursts
from .fit import fit_noise, measure, most_jumps, without_changes
from .model import USUAL_ALPHA, Noise
from .self_normalised import as_they_are
from .slow import damp_slow_directions
from .whitened import Reader, Whitened, whiten
