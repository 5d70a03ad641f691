"""Ten times the work: time and memory."""

from .common import LAM, Row, at_most, certified, peak_memory, race, show, spd_series


def compare(work, small, large):
    """A level lasts 30 points, and λ n is constant, so the jumps are in proportion."""
    lams = [LAM * 150 / y.shape[1] for y in (small, large)]
    before, after = race(
        lambda: certified(small, "spd", lams[0]),
        lambda: certified(large, "spd", lams[1]),
        repeats=2,
    )
    yield at_most(work, show(after), f"a tenth of it, {show(before)}", after / before, 15)

    imports, peak = peak_memory(large, f"tvf.fit(y, 'spd', {lams[1]}, progress=False)")
    used, size = (peak - imports) / 1e6, large.nbytes / 1e6
    limit = 10 * size + 300
    against, target = f"its input, {size:.0f} MB", f"≤ {limit:,.0f} MB"
    yield Row(
        "Its peak memory over the imports",
        f"{used:,.0f} MB",
        against,
        f"{used / size:.1f}×",
        target,
        used <= limit,
    )


def rows(device):
    long = (spd_series(1, n, 3, device, levels=n // 30) for n in (100_000, 1_000_000))
    yield from compare("Fit 1 × 1,000,000 SPD 3×3", *long)
    yield from compare(
        "Fit 10,000 × 150 SPD 3×3", *(spd_series(b, 150, 3, device) for b in (1000, 10_000))
    )
