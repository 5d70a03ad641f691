"""What a search may ask of a segment's cost. `levels` and `lines` each answer all of it.

The first argument's class picks the answer when a kernel is compiled, so no search branches on the
cost, and a cost that is never used is never compiled. Each cost has its own record of *nodes*, with
at least the fields of `levels.LevelNodes`. A node may also be a pooled segment.
"""

from typing import Any

from ....signal import Level, Line
from ...runtime import by_class
from . import levels, lines

Nodes = levels.LevelNodes | lines.LineNodes
_COSTS = {Level: levels, levels.LevelNodes: levels, Line: lines, lines.LineNodes: lines}


def _operation(name: str) -> Any:
    return by_class({record: getattr(cost, name) for record, cost in _COSTS.items()})


# (cost, signal, row) gives the nodes of one series, without its padding.
select_nodes = _operation("select_nodes")
# (nodes, edges) gives each segment as one node.
pooled = _operation("pooled")
# (nodes, edges, fits, residual) writes the residuals (d, m) about the pooled `fits`.
find_residuals = _operation("find_residuals")
# (fits) gives what each jump between pooled segments gains.
merging_costs = _operation("merging_costs")
# (fits, j, direction) writes the direction of jump j.
find_direction = _operation("find_direction")
# (nodes, start, stop, gain, scratch) writes gain[i]: how far a jump into node i lowers the cost of
# this stretch. `scratch` is (2, d).
split_gains = _operation("split_gains")
# (nodes) gives *tails*: for each start, the segment from there to the node that was last added.
# Their `cost` is an array over the starts.
new_tails = _operation("new_tails")
# (nodes, tails, first, node) adds a node to the tails that start from `first` on.
extend = _operation("extend")
# (nodes, first, stop, cost, scratch) writes cost[s], of the segment from each start s to `stop`.
costs_to = _operation("costs_to")
