"""The kernels that go between points and tangent vectors, as ``_spaces/frames.py`` does.

Both passes use them. A row's points or segments are dealt to ``lanes`` threads, which take every
``lanes``-th. The arithmetic is in the variant's own file, and each of those defines the same names.
"""

import importlib

import warp as wp

from . import VARIANT
from .numbers import ONE, Vectors, leads, series
from .scratch import FINISHED, WORKING, Bent, Chain, Denoised, Given, Runs

space = importlib.import_module(f".{VARIANT.geometry}", __package__)
Frames, Points = space.Frames, space.Points

# Where one thread works on a whole point, it takes the row of the team's leader.
SPAN = VARIANT.team // VARIANT.threads_per_point


@wp.kernel
def observe(given: Given, chain: Chain, frames: Frames, lanes: int, y: Points):
    lane, thread = wp.tid()
    for i in range(lane, given.n, lanes):
        space.observe(frames, y, SPAN * thread, i)


@wp.kernel
def anchor(given: Given, chain: Chain, frames: Frames, lanes: int, levels: Points):
    lane, thread = wp.tid()
    b = SPAN * thread
    for s in range(lane, chain.count[b] + 1, lanes):
        space.anchor(frames, levels, b, s)


@wp.kernel
def sketch(given: Given, chain: Chain, frames: Frames, lanes: int):
    """A cold start: the solver fits these vectors, and `lift` makes anchors of its levels."""
    lane, thread = wp.tid()
    b = SPAN * thread
    for i in range(lane, given.n, lanes):
        space.sketch(frames, chain.residual, b, i)
        if leads(b):
            chain.stiffness[series(b), i] = ONE


@wp.kernel
def lift(given: Given, chain: Chain, frames: Frames, lanes: int, denoised: Denoised, runs: Runs):
    lane, thread = wp.tid()
    b = SPAN * thread
    for s in range(lane, chain.count[b] + 1, lanes):
        space.lift(frames, denoised.move, b, s, runs.first[b, s])


@wp.kernel
def link(given: Given, chain: Chain, frames: Frames, lanes: int):
    """Each jump as its tail sees it, and the transport along it."""
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] == WORKING:
        for s in range(lane, chain.count[b], lanes):
            drag = space.link(frames, chain.jump, b, s, given.length)
            if leads(b):
                chain.drag[series(b), s] = drag


@wp.kernel
def align(given: Given, chain: Chain, frames: Frames, lanes: int):
    """Carry each of the first segment's axes along the chain. This step alone is sequential."""
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] == WORKING:
        for axis in range(lane, given.length, lanes):
            space.align(frames, b, chain.count[b], axis)


@wp.kernel
def rotate(given: Given, chain: Chain, frames: Frames, lanes: int):
    """Express each anchor, and its jump, in the axes that were carried to it."""
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] == WORKING:
        for s in range(lane, chain.count[b] + 1, lanes):
            space.rotate(frames, chain.jump, b, s, s < chain.count[b])


@wp.kernel
def relative_log(given: Given, chain: Chain, frames: Frames, lanes: int):
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] == WORKING:
        for i in range(lane, given.n, lanes):
            s = chain.segment[b, i]
            stiffness = space.relative_log(frames, chain.residual, b, i, s, given.length)
            if leads(b):
                chain.stiffness[series(b), i] = stiffness


@wp.kernel
def stretch(given: Given, chain: Chain, frames: Frames, lanes: int, denoised: Denoised):
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] != FINISHED:
        for s in range(lane, chain.count[b] + 1, lanes):
            space.stretch(frames, denoised.move, b, s, denoised.origin[b, s])


@wp.kernel
def point(given: Given, chain: Chain, frames: Frames, lanes: int, levels: Points):
    """Unused slots repeat the last level."""
    lane, thread = wp.tid()
    b = SPAN * thread
    for slot in range(lane, levels.shape[1], lanes):
        space.point(frames, levels, b, slot, wp.min(slot, chain.count[b]))


@wp.kernel
def receive(given: Given, chain: Chain, frames: Frames, lanes: int, gradient: Points, out: Vectors):
    lane, thread = wp.tid()
    b = SPAN * thread
    for s in range(lane, chain.count[b] + 1, lanes):
        space.receive(frames, gradient, out, b, s)


@wp.kernel
def bend(given: Given, chain: Chain, frames: Frames, lanes: int, bent: Bent):
    """Multiply by what curvature adds to the Hessians of the misfits and of the jumps."""
    lane, thread = wp.tid()
    b = SPAN * thread
    if chain.status[b] == WORKING:
        for i in range(lane, given.n, lanes):
            space.bend_at_data(frames, chain.residual, bent.at_data, b, i)
        for s in range(lane, chain.count[b], lanes):
            space.bend_at_jump(frames, chain.jump, bent.common, b, s, -ONE)
            space.bend_at_jump(frames, chain.jump, bent.opposed, b, s, ONE)


@wp.kernel
def deliver(given: Given, chain: Chain, frames: Frames, lanes: int, force: Vectors, out: Points):
    lane, thread = wp.tid()
    b = SPAN * thread
    for i in range(lane, given.n, lanes):
        space.deliver(frames, chain.residual, force, out, b, i, chain.segment[b, i])
