"""Directions in which the noise wanders far more slowly than in the rest."""

import numpy as np

from .._backends import host
from .._backends.host import Array
from .._base.ragged import quotient
from .dependence import inflation
from .whitened import UNKNOWN, Whitened

# A direction is slow only if it lasts this many times as long as the noise as a whole.
_SLOWER = 2.0


def damp_slow_directions(whitened: Whitened, cut: Array) -> tuple[Whitened, Array]:
    """Shrink each direction whose residuals are far more autocorrelated than the rest.

    The pooled long-run variance cannot see a direction that holds little of the variance, and its
    slow swings would pass for changes. Also gives the rows that had one.
    """
    signal = whitened.signal
    # Without a jump, the direction of a change would itself look slow.
    rows = np.flatnonzero(cut.any(1) & (whitened.gap == UNKNOWN) & (signal.x.shape[2] > 1))
    if not len(rows):
        return whitened, rows
    part = signal.rows(rows)
    if part.x.shape[2] > part.x.shape[1]:  # The nodes span fewer dimensions than they have.
        spanned = np.swapaxes(np.linalg.qr(part.x.swapaxes(1, 2), mode="r"), 1, 2)
        part = part._replace(x=np.ascontiguousarray(spanned))
    scale = whitened.scale[rows, :, None]
    residual = scale * host.residuals(part, cut[rows])
    lagged = residual[:, 1:].swapaxes(1, 2) @ residual[:, :-1]
    shared, axes = np.linalg.eigh((lagged + lagged.swapaxes(1, 2)) / 2)
    energy = _along(axes, residual)
    whole = _along(axes, scale * host.residuals(part, np.zeros_like(cut[rows])))
    factor = _factors(shared, energy, whole, part.length[:, None])

    found = (factor < 1).any(1)
    rows, energy, factor = rows[found], energy[found], factor[found]
    if not len(rows):
        return whitened, rows
    x, least_energy = signal.x.copy(), whitened.least_energy.copy()
    x[rows] = 0
    x[rows, :, : axes.shape[1]] = part.x[found] @ axes[found] * factor[:, None]
    least_energy[rows] *= (factor**2 * energy).sum(1) / energy.sum(1)
    return whitened._replace(signal=signal._replace(x=x), least_energy=least_energy), rows


def _along(axes: Array, vectors: Array) -> Array:
    """``(B, d)``: the vectors' sum of squares along each axis."""
    return (axes * (vectors.swapaxes(1, 2) @ vectors @ axes)).sum(1)


def _factors(shared: Array, energy: Array, whole: Array, n: Array) -> Array:
    """From each axis' sums of neighbours' products and of squares, and the last with no jump."""
    total = energy.sum(1, keepdims=True)
    own = quotient(shared, energy).clip(0, 0.999)
    pooled = quotient(shared.sum(1, keepdims=True), total).clip(0, 0.999)
    # By chance the largest of ν correlations is about √(2 ν / n), and each varies by 1 / √n.
    dimension = quotient(total**2, (energy**2).sum(1, keepdims=True))
    chance = (np.sqrt(2 * dimension) + 2) / np.sqrt(n)
    slow = np.arctanh(own) > np.arctanh(pooled) + chance  # Fisher's z
    slow &= inflation(own) > _SLOWER * inflation(pooled)
    # One that outweighs all the other noise is the signal. One that is round-off does no harm.
    slow &= (whole < total - energy) & (energy > 1e-12 * total)
    return np.where(slow, np.sqrt(inflation(pooled) / inflation(own)), 1)
