"""A GPU's two paths: what they ask of the device, and their time on it or on the CPU."""

import torch
from torch.nn.functional import normalize

import torchtvf as tvf
from tests.operations import count_both_passes
from torchtvf._backends import registry, variants

from .channels import regimes
from .common import LAM, Row, at_most, certified, race, show, spd_series


def on(backend, y, space, lam=LAM):
    def run():
        with registry.using(backend):
            certified(y, space, lam)

    return run


def counts(work, y, space, lam=LAM, fused=False, limits=(None, None)):
    passes = count_both_passes(y, space, lam, fused)
    for name, found, limit in zip(("fit", "backward pass"), passes, limits, strict=True):
        total = found.launches + found.total
        ours = f"{found.launches} launches and " * fused + f"{found.total:,} operations"
        row = Row(
            f"{'Fused' if fused else 'Torch'}, {work}: {name}", ours, "", f"waits: {found.waits:,}"
        )
        if limit:
            steps, waits = limit
            met = total <= steps and found.waits <= waits
            row = row._replace(target=f"≤ {steps}; ≤ {waits}", met=met)
        yield row


def on_one_thread(work, y, space):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        ours, compiled = race(on("warp", y, space), on("numba", y, space))
    finally:
        torch.set_num_threads(threads)
    against = f"numba, {show(compiled)}"
    return at_most(f"Fused, {work}, one CPU thread", show(ours), against, ours / compiled, 2.5)


def timed(work, y, space, lam=LAM, backend="torch"):
    """On the data's device, beside the CPU's compiled kernels."""
    if y.is_cuda:
        torch.cuda.reset_peak_memory_stats()
    calls = on(backend, y, space, lam), on("numba", y.cpu(), space, lam)
    ours, compiled = race(*calls, repeats=2)
    result = f"{ours / compiled:.2f}×"
    if y.is_cuda:
        with registry.using(backend):
            result += f" by {tvf.backend_for(y, space)}"
        result += f"; peak {torch.cuda.max_memory_allocated() / 1e6:,.0f} MB"
        result += f"; a plain call uses {tvf.backend_for(y, space)}"
    name = f"{'Fused' if backend == 'warp' else 'Torch'}, {work}, on {y.device}"
    return Row(name, show(ours), f"numba, {show(compiled)}", result)


def larger_points(device):
    """The counts depend on a batch's slowest series, so a few of the largest points show them."""
    noise = torch.randn(2, 8, 150, 384, generator=torch.Generator().manual_seed(0)).double()
    embeddings = noise[0, :, torch.arange(150) // 30] + noise[1] / 2
    cases = {
        "200 × 150 SPD 8×8": (spd_series(200, 150, 8, device), "spd"),
        "4 × 150 SPD 32×32": (
            torch.stack([regimes(32, device, 150, seed) for seed in range(4)]),
            "spd",
        ),
        "8 × 150 directions in 384": (normalize(embeddings, dim=-1).to(device), "sphere"),
    }
    for work, (y, space) in cases.items():
        with registry.using("warp"):
            tvf.backend_for(y, space)  # The self-test is not counted.
        if y.is_cuda:
            yield timed(work, y, space, backend="warp")
        yield from counts(work, y, space, fused=True, limits=((300, 12), (400, 10)))


def papers_workload(device):
    work, y = "850 × 243 SPD 8×8", spd_series(850, 243, 8, device)
    fit, one_pass = race(on("numba", y.cpu(), "spd"), lambda: torch.linalg.eigh(y.cpu()), repeats=2)
    yield Row(
        f"Fit {work}", show(fit), f"one pass, {show(one_pass)}", f"{fit / one_pass:.3g} passes"
    )
    scratch = len(y) * variants.scratch_per_series(variants.variant_for("spd", 8), 243, 8) / 2**30
    yield at_most(f"Fused, {work}: scratch", f"{scratch:.2f} GiB", "2 GiB", scratch / 2, 1)
    if y.is_cuda:
        yield timed(work, y, "spd", backend="warp")


def rows(device):
    y = spd_series(1000, 150, 3, device)
    covered = {
        "1,000 × 150 SPD 3×3": (y, "spd"),
        "1,000 × 150 × 9, flat": (y.flatten(2), "euclidean"),
        "1,000 × 150 directions": (normalize(y[:, :, 0], dim=-1), "sphere"),
    }
    for work, (points, space) in covered.items():
        yield on_one_thread(work, points.cpu(), space)
        if y.is_cuda:
            yield timed(work, points, space, backend="warp")
        yield from counts(work, points, space, fused=True, limits=((300, 12), (300, 6)))
    if y.is_cuda:
        many = spd_series(30_000, 150, 3, device)
        yield timed("30,000 × 150 SPD 3×3", many, "spd", backend="warp")
        yield timed("128 × 150 SPD 3×3", y[:128], "spd", backend="warp")
        quantiles = y.flatten(2).repeat(1, 1, 22).cumsum(-1).sort().values / 100
        yield timed("1,000 × 150 × 198 quantiles", quantiles, "wasserstein", backend="warp")

    yield from larger_points(device)
    yield from papers_workload(device)

    wide = regimes(64, device)
    others = {
        "1,000 × 150 SPD 3×3": (y, "spd", LAM),
        "200 × 150 SPD 8×8": (spd_series(200, 150, 8, device), "spd", LAM),
        "300 SPD 64×64": (wide, "spd", tvf.lambda_max(wide, "spd") / 10),
    }
    for work, case in others.items():
        yield timed(work, *case)
        yield from counts(work, *case)
