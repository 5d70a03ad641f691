"""Pictures. Results import this package, and with it matplotlib, only when asked to plot."""

try:
    import matplotlib.pyplot
except ImportError as error:
    raise ImportError(
        "Plotting needs matplotlib, which comes with torchtvf's 'plot' extra. Install it with: "
        "pip install matplotlib"
    ) from error

from .fields import Field, plot_field
from .fits import plot_steps
from .recordings import plot_recording
from .ribbons import Ribbons, plot_ribbons
from .summaries import plot_comparison, plot_cross_validation, plot_hierarchy
from .track import Band, Track
