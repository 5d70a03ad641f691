"""The paper's simulation settings and its measure of error.

``python -m torchtvf.simulate`` reproduces its Table 2. ``TREES`` holds the three mean trees of
`trees`, as Newick.
"""

from ._settings import TREES, Simulation, rise, spd, trees, wasserstein

__all__ = ["TREES", "Simulation", "rise", "spd", "trees", "wasserstein"]
