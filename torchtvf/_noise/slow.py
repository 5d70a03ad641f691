"""Directions in which the noise wanders far more slowly than in the rest."""

import numpy as np

from .._backends import host
from .._backends.host import Array
from .._base.ragged import quotient
from .model import Recording, inflation


def damp_slow_directions(recording: Recording, rows: Array, cut: Array) -> Array:
    """Shrink, in place, each direction whose noise is far more autocorrelated than the rest.

    The pooled long-run variance cannot see a direction that holds little of the variance, and its
    slow swings would pass for changes. Returns the rows that had one.
    """
    signal = recording.signal.rows(rows)
    x, scale, n = signal.x, recording.scale[rows, :, None], signal.length[:, None]
    if x.shape[2] > x.shape[1]:  # The nodes span fewer dimensions than they have.
        x = np.swapaxes(np.linalg.qr(x.swapaxes(1, 2), mode="r"), 1, 2)
        signal = signal._replace(x=np.ascontiguousarray(x))
    residual = scale * host.residuals(signal, cut[rows])
    lagged = residual[:, 1:].swapaxes(1, 2) @ residual[:, :-1]
    shared, axes = np.linalg.eigh((lagged + lagged.swapaxes(1, 2)) / 2)

    def along_axes(vectors: Array) -> Array:
        return (axes * (vectors.swapaxes(1, 2) @ vectors @ axes)).sum(1)

    energy = along_axes(residual)
    total = energy.sum(1, keepdims=True)
    own = quotient(shared, energy).clip(0, 0.999)
    pooled = quotient(shared.sum(1, keepdims=True), total).clip(0, 0.999)
    # By chance the largest of ν correlations is about √(2 ν / n), and each varies by 1 / √n.
    dimension = quotient(total**2, (energy**2).sum(1, keepdims=True))
    chance = (np.sqrt(2 * dimension) + 2) / np.sqrt(n)
    slow = np.arctanh(own) > np.arctanh(pooled) + chance  # Fisher's z
    slow &= inflation(own) > 2 * inflation(pooled)
    # One that outweighs all the other noise is the signal. One that is round-off does no harm.
    whole = along_axes(scale * host.residuals(signal, np.zeros_like(cut[rows])))
    slow &= (whole < total - energy) & (energy > 1e-12 * total)

    factor = np.where(slow, np.sqrt(inflation(pooled) / inflation(own)), 1)
    found = slow.any(1)
    recording.signal.x[rows[found]] = 0
    recording.signal.x[rows[found], :, : x.shape[2]] = x[found] @ axes[found] * factor[found, None]
    recording.least_energy[rows[found]] *= quotient((factor**2 * energy).sum(1), total[:, 0])[found]
    return rows[found]
