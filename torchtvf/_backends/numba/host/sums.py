"""The sums over a partition's residuals that the model of the noise needs."""

import math

import numpy as np

from ...host import LAGS, ResidualSums
from ...registry import HOST
from ..runtime import Array, helper, kernel, launch, summing_helper
from .costs import find_residuals, pooled
from .residuals import gains_of_their_own
from .signal import Signal, edges_of, nodes_of

# How many distant partners each residual is compared with, to find the noise's dimension.
_PARTNERS = 8
# A segment this long has distant partners of its own.
_LONG = 24
# All lags are summed over this many nodes at a time, which stay in the cache.
_BLOCK = 2048


@HOST.register
def residual_sums(
    signal: Signal, scale: Array, rows: Array, cut: Array, with_bridge: bool
) -> ResidualSums:
    """For partitions ``cut`` of these ``rows``. Each residual is multiplied by its ``scale``."""
    out = ResidualSums(*np.ones((8, len(rows))), *np.zeros((2, len(rows), len(LAGS))))
    # NumPy asks for huge pages and numba does not, which costs a long series a third of its time.
    scratch = np.empty(signal.x.shape[:0:-1])
    launch(
        _sums, len(rows), 30 * scratch.size, signal, (scale, rows, cut, with_bridge), scratch, out
    )
    return out


@kernel
def _sums(
    start: int, stop: int, signal: Signal, given: tuple, scratch: Array, out: ResidualSums
) -> None:
    scale, rows, cut, with_bridge = given
    _, longest, d = signal.x.shape
    residual = scratch if start == 0 else np.empty((d, longest))  # Threads cannot share it.
    square, product = np.empty(longest), np.empty(longest)
    later = np.empty(longest, np.int32)  # how many nodes follow in the same segment
    for k in range(start, stop):
        nodes, factor = nodes_of(signal, rows[k]), scale[rows[k]]
        m, edges = len(nodes.x), edges_of(cut[k], len(nodes.x))
        fits = pooled(nodes, edges)
        find_residuals(nodes, edges, fits, residual)
        out.least_gain[k] = np.inf
        for gain in gains_of_their_own(fits):
            out.least_gain[k] = min(out.least_gain[k], gain)
        widest = 0
        for s in range(len(edges) - 1):
            widest = max(widest, edges[s + 1] - edges[s])
            for i in range(edges[s], edges[s + 1]):
                later[i] = edges[s + 1] - i - 1
        out.segments[k] = len(edges) - 1
        out.bridge[k] = _bridge(residual, nodes.weight, edges, product) if with_bridge else 0.0
        out.deviance[k], out.rho[k] = _deviance(residual, nodes.weight, square, product)

        out.energy[k], out.quartic[k] = _rescale(residual, square, factor[:m])
        _variogram(residual, square, later[:m], widest, product, out.variogram[k], out.pairs[k])
        if d > 1:
            out.dimension[k] = _dimension(residual, square, edges, out.rho[k], product)


@helper
def _products(residual: Array, first: int, lag: int, out: Array) -> None:
    """``out[i - first] = r_i · r_{i+lag}``, from residuals ``(d, m)``."""
    out[:] = 0.0
    for c in range(len(residual)):
        early, late = residual[c, first:], residual[c, first + lag :]
        for i in range(len(out)):
            out[i] += early[i] * late[i]


@helper
def _bridge(residual: Array, weight: Array, edges: Array, square: Array) -> float:
    """The running sums go on across the edges, since each segment's sum is 0."""
    square[:] = 0.0
    for c in range(len(residual)):
        running = 0.0
        for i in range(len(weight)):
            running += residual[c, i]
            square[i] += running * running
    total = 0.0
    for s in range(len(edges) - 1):
        for i in range(edges[s], edges[s + 1]):
            total += weight[i] * square[i] / (edges[s + 1] - edges[s])
    return total


@summing_helper
def _rescale(residual: Array, square: Array, factor: Array) -> tuple[float, float]:
    """In place. Gives the sums of the squares, and of their squares."""
    energy = quartic = 0.0
    for c in range(len(residual)):
        for i in range(len(factor)):
            residual[c, i] *= factor[i]
    for i in range(len(factor)):
        square[i] *= factor[i] * factor[i]
        energy += square[i]
        quartic += square[i] * square[i]
    return energy, quartic


@summing_helper
def _deviance(residual: Array, weight: Array, square: Array, product: Array) -> tuple[float, float]:
    """And the AR(1) coefficient. Leaves each residual's ``square``."""
    m = len(weight)
    _products(residual, np.int64(0), np.int64(0), square[:m])
    _products(residual, np.int64(0), np.int64(1), product[: m - 1])
    lagged = earlier = later = 0.0
    for i in range(1, m):
        lagged += weight[i] * product[i - 1]
        earlier += weight[i] * square[i - 1]
        later += weight[i] * square[i]
    rho = min(max(lagged / earlier, 0.0), 1.0) if earlier > 0 else 0.0
    mean = (later - 2 * rho * lagged + rho * rho * earlier) / (m - 1)
    if not mean > 0:
        return -np.inf, rho
    total, factor, inverse = (m - 1) * math.log(mean), 1.0, 1 / mean
    for i in range(1, m):
        innovation = square[i] - 2 * rho * product[i - 1] + rho * rho * square[i - 1]
        factor *= 1 + weight[i] * innovation * inverse
        if factor > 1e200:  # Logarithms are slow.
            total, factor = total + math.log(factor), 1.0
    return total + math.log(factor), rho


@summing_helper
def _variogram(
    residual: Array,
    square: Array,
    later: Array,
    widest: int,
    product: Array,
    variogram: Array,
    pairs: Array,
) -> None:
    for first in range(0, len(later), _BLOCK):
        for column, lag in enumerate(LAGS):
            if lag >= widest:
                break
            count = max(min(_BLOCK, len(later) - lag - first), 0)
            _products(residual, first, lag, product[:count])
            total, found = 0.0, 0
            early, late, room = square[first:], square[first + lag :], later[first:]
            for i in range(count):
                within = room[i] >= lag
                total += within * ((early[i] + late[i]) / 2 - product[i])
                found += within
            variogram[column] += total
            pairs[column] += found


@summing_helper
def _dimension(residual: Array, square: Array, edges: Array, rho: float, product: Array) -> float:
    """Within segments where it can, since in a curved space each one's noise has its own axes."""
    in_long, lengths, overlaps = 0, 0.0, 0.0
    for s in range(len(edges) - 1):
        in_long += (edges[s + 1] - edges[s]) * (edges[s + 1] - edges[s] >= _LONG)
    whole = 2 * in_long < edges[-1] or rho > 0.5
    for s in range(1 if whole else len(edges) - 1):
        low, high = edges[s], edges[-1] if whole else edges[s + 1]
        for first in range(low, high if whole or high - low >= _LONG else low, _BLOCK):
            # For independent residuals E (r·r')² is tr(S²). It costs m d, where S costs m d².
            for partner in range(_PARTNERS):
                lag = (high - low) * (_PARTNERS + partner) // (4 * _PARTNERS) + 1
                count = max(min(_BLOCK, high - lag - first), 0)
                _products(residual, first, lag, product[:count])
                early, late = square[first:], square[first + lag :]
                for i in range(count):
                    lengths += early[i] * late[i]
                    overlaps += product[i] * product[i]
    return min(lengths / overlaps, len(residual)) if overlaps > 0 else 1.0
