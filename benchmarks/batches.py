"""Many series at once."""

import functools

import torch

import torchtvf as tvf

from .common import LAM, Row, at_most, certified, faster, geoopt_loss, race, show, spd_series


def against_one_loss(device, batch, m, limit):
    y = spd_series(batch, 150, m, device)
    p = certified(y, "spd", LAM).values
    ours, theirs = race(lambda: certified(y, "spd", LAM), lambda: geoopt_loss(p, y, LAM), repeats=3)
    work, against = f"Fit {batch:,} × 150 SPD {m}×{m}", f"one loss with geoopt, {show(theirs)}"
    return at_most(work, show(ours), against, ours / theirs, limit)


def loss_and_gradient(y):
    # Away from equal points, where geoopt's gradient is NaN.
    p = y.flip(1).requires_grad_()
    ours, theirs = race(
        lambda: torch.autograd.grad(tvf.loss(p, y, "spd", LAM).sum(), p),
        lambda: torch.autograd.grad(geoopt_loss(p, y, LAM).sum(), p),
        repeats=3,
    )
    work = "`tvf.loss` forward and backward, 1,000 × 150 SPD 3×3"
    return faster(work, show(ours), f"the same with geoopt, {show(theirs)}", theirs / ours, 3)


def two_threads(y):
    """With a control, a matrix product, since shared cores can deliver much less than double."""

    def fit_with(threads):
        torch.set_num_threads(threads)
        certified(y, "spd", LAM)

    def multiply_with(threads):
        torch.set_num_threads(threads)
        return square @ square

    square = torch.ones(1500, 1500, dtype=torch.float64)
    given = torch.get_num_threads()
    calls = (
        functools.partial(work, threads) for work in (fit_with, multiply_with) for threads in (2, 1)
    )
    two, one, both, single = race(*calls, repeats=15)
    torch.set_num_threads(given)
    return faster(
        "Two threads, 1,000 × 150 SPD 3×3",
        show(two),
        f"one thread, {show(one)} (a matrix product gains {single / both:.2f}×)",
        one / two,
        1.6,
    )


def with_huber(y):
    plain, robust = race(
        lambda: certified(y, "spd", LAM), lambda: certified(y, "spd", LAM, huber="auto")
    )
    work = 'Fit 1,000 × 150 SPD 3×3 with `huber="auto"`'
    return at_most(work, show(robust), f"without, {show(plain)}", robust / plain, 3)


def sphere(device):
    generator = torch.Generator().manual_seed(0)
    levels, noise = (
        torch.randn(20, n, 512, dtype=torch.float64, generator=generator) for n in (5, 150)
    )
    y = torch.nn.functional.normalize(levels.repeat_interleave(30, 1) + noise / 2, dim=-1).to(
        device
    )
    (ours,) = race(lambda: certified(y, "sphere", LAM), repeats=3)
    return Row("Fit 20 × 150 directions in 512 dimensions", show(ours))


def rows(device):
    yield against_one_loss(device, 1000, 3, 1.0)
    yield against_one_loss(device, 200, 8, 0.7)
    y = spd_series(1000, 150, 3, device)
    yield with_huber(y)
    yield loss_and_gradient(y)
    if y.is_cpu:
        yield two_threads(y)
    yield sphere(device)
