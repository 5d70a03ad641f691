"""The paper's simulation settings and its measure of error.

``python -m torchtvf.simulate`` reproduces its Table 2.
"""

from ._settings import Simulation, rise, spd, wasserstein

__all__ = ["Simulation", "rise", "spd", "wasserstein"]
