"""Twins of `..bases`. Bases travel as ``(2 B S, m²)``: each ``G``, then its dual."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import blocks
from .blocks import compose, load, multiply, new_block, select, store, transpose
from .runtime import Array, array, helper, kernel, launch
from .simd import WIDTH, exp, get, if_greater, put, splat


def align(basis: Tensor) -> Any:
    batch, size, _, m, _ = basis.shape
    if m > blocks.MAX_SIDE:
        return NotImplemented
    aligned, logs = np.empty(basis.shape), np.empty((batch, size, m * (m + 1) // 2))
    source, target = array(basis).reshape(-1, m * m), aligned.reshape(-1, m * m)
    span = np.empty((batch, size))
    outputs = target, logs.reshape(batch * size, -1), span.reshape(-1, 1)
    launch(_align, batch, 30 * size * m**3, m, size, source, *outputs)
    return tuple(map(torch.from_numpy, (aligned, logs[:, :-1], span[:, :-1])))


def relative_log(basis: Tensor, index: Tensor, factor: Tensor) -> Any:
    batch, n, m, _ = factor.shape
    if m > blocks.MAX_SIDE:
        return NotImplemented
    logs, variance = np.empty((batch, n, m * (m + 1) // 2)), np.empty((batch, n))
    inputs = array(basis).reshape(-1, m * m), array(index), array(factor).reshape(-1, m * m)
    outputs = logs.reshape(batch * n, -1), variance.reshape(-1, 1)
    launch(_relative_log, batch * n, 15 * m**3, m, *inputs, *outputs)
    return torch.from_numpy(logs), torch.from_numpy(variance)


def stretch(basis: Tensor, index: Tensor, v: Tensor) -> Any:
    batch, size, d = v.shape
    m = basis.shape[-1]
    if m > blocks.MAX_SIDE:
        return NotImplemented
    result = np.empty((batch, size, 2, m, m))
    inputs = array(basis).reshape(-1, m * m), array(index), array(v).reshape(-1, d)
    launch(_stretch, batch * size, 20 * m**3, m, *inputs, result.reshape(-1, m * m))
    return torch.from_numpy(result)


@helper
def _locate(found: Array, rows: Array, index: Array, basis: Array, dual: int) -> None:
    """The rows of ``basis`` that ``index`` picks for the given rows of the flattened batch."""
    batch, n = index.shape
    size = len(basis) // (2 * batch)
    series = rows[0] // n
    for lane in range(WIDTH):
        if rows[lane] >= (series + 1) * n:
            series += 1
        found[lane] = 2 * (series * size + index[series, rows[lane] - series * n]) + dual


@kernel
def _relative_log(
    start: int, stop: int, m: int, basis: Array, index: Array, factor: Array, out: Array, var: Array
) -> None:
    a, b, product = new_block(m, m), new_block(m, m), new_block(m, m)
    logs, packed = new_block(1, m), new_block(1, out.shape[1])
    rows, found = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for first in range(start, stop, WIDTH):
        select(rows, first, stop)
        _locate(found, rows, index, basis, np.int64(1))
        load(a, basis, found)
        transpose(a)
        load(b, factor, rows)
        multiply(a, b, product)
        blocks.gram_eigh(product, logs)
        compose(product, logs, a)
        blocks.pack(a, packed)
        store(packed, out, rows)

        mean = square = splat(0.0)
        for k in range(m):
            mean += get(logs, 0, k) * (1 / m)
        for k in range(m):
            square += (get(logs, 0, k) - mean) * (get(logs, 0, k) - mean)
        put(packed, 0, 0, square * (1 / m))
        store(packed, var, rows)


@kernel
def _stretch(
    start: int, stop: int, m: int, basis: Array, index: Array, v: Array, out: Array
) -> None:
    vectors, a, b, product = new_block(m, m), new_block(m, m), new_block(m, m), new_block(m, m)
    values, packed = new_block(1, m), new_block(1, v.shape[1])
    rows, found = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for first in range(start, stop, WIDTH):
        select(rows, first, stop)
        load(packed, v, rows)
        blocks.unpack(packed, vectors)
        blocks.eigh(vectors, values)
        for dual in range(2):
            for k in range(m):
                value = get(values, 0, k)
                put(values, 0, k, 1.0 / value if dual else exp(value * 0.5))
            compose(vectors, values, b)
            _locate(found, rows, index, basis, dual)
            load(a, basis, found)
            multiply(a, b, product)
            for lane in range(WIDTH):
                found[lane] = 2 * rows[lane] + dual
            store(product, out, found)


@kernel
def _align(
    start: int, stop: int, m: int, size: int, basis: Array, out: Array, logs: Array, span: Array
) -> None:
    # Until the last pass, `out` holds each link's rotation and `logs` its unrotated logarithm.
    _polar_links(start * size, stop * size, m, size, basis, out, logs, span)
    for series in range(start, stop):
        _accumulate(out, 2 * series * size, size, m)
    _rotate(start * size, stop * size, m, basis, out, logs)


@helper
def _polar_links(
    start: int, stop: int, m: int, size: int, basis: Array, out: Array, logs: Array, span: Array
) -> None:
    a, b, both = new_block(m, m), new_block(m, m), new_block(2 * m, m)
    spectrum, packed = new_block(1, m), new_block(1, logs.shape[1])
    rows, found = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for first in range(start, stop, WIDTH):
        select(rows, first, stop)
        for lane in range(WIDTH):
            found[lane] = 2 * (rows[lane] + ((rows[lane] + 1) % size > 0))
        load(b, basis, found)
        for lane in range(WIDTH):
            found[lane] = 2 * rows[lane] + 1
        load(a, basis, found)
        transpose(a)
        multiply(a, b, both)
        for i in range(m):
            for j in range(m):
                put(both, m + i, j, 1.0 if i == j else 0.0)
        blocks.gram_eigh(both, spectrum)
        compose(both, spectrum, a)
        blocks.pack(a, packed)
        store(packed, logs, rows)
        low = high = get(spectrum, 0, 0)
        for k in range(1, m):
            value = get(spectrum, 0, k)
            low, high = if_greater(low, value, value, low), if_greater(value, high, value, high)
        put(packed, 0, 0, (high - low) * 0.5)
        store(packed, span, rows)
        transpose(both)
        multiply(both[m:], both, a)
        store(a, out, found)


@helper
def _accumulate(out: Array, first: int, size: int, m: int) -> None:
    """Prefix products of the rotations in the odd rows of ``out``, into its even rows."""
    for k in range(m * m):
        out[first, k] = k % (m + 1) == 0
    for row in range(first, first + 2 * (size - 1), 2):
        for i in range(m):
            for j in range(m):
                total = 0.0
                for k in range(m):
                    link = out[np.uintp(row + 1), np.uintp(i * m + k)]
                    total += link * out[np.uintp(row), np.uintp(k * m + j)]
                out[row + 2, i * m + j] = total


@helper
def _rotate(start: int, stop: int, m: int, basis: Array, out: Array, logs: Array) -> None:
    turn, a, b = new_block(m, m), new_block(m, m), new_block(m, m)
    packed = new_block(1, logs.shape[1])
    rows, found = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for first in range(start, stop, WIDTH):
        select(rows, first, stop)
        for lane in range(WIDTH):
            found[lane] = 2 * rows[lane]
        load(a, out, found)
        load(turn, out, found)
        transpose(turn)
        multiply(turn, a, b)
        for i in range(m):
            for j in range(m):
                put(b, i, j, (1.5 if i == j else 0.0) - 0.5 * get(b, i, j))
        multiply(a, b, turn)

        for _ in range(2):
            load(a, basis, found)
            multiply(a, turn, b)
            store(b, out, found)
            for lane in range(WIDTH):
                found[lane] += 1

        load(packed, logs, rows)
        blocks.rotate_packed(packed, turn, a, b)
        store(packed, logs, rows)
