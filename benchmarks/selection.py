"""Cross-validation."""

import torchtvf as tvf

from .common import LAM, Row, at_most, certified, peak_memory, race, show, spd_series


def rows(device):
    y = spd_series(1000, 150, 3, device)
    assert len(tvf.cross_validate(y[:10], "spd").lams) == 20
    fits, full, quick = race(
        lambda: [certified(y, "spd", LAM) for _ in range(20)],
        lambda: tvf.cross_validate(y, "spd", progress=False),
        lambda: certified(y, "spd", None),
        repeats=2,
    )
    single = fits / 20
    against = f"one fit, {show(single)}"
    yield at_most("Default λ, 1,000 × 150 SPD 3×3", show(quick), against, quick / single, 20)
    work = "Cross-validate 1,000 × 150 SPD 3×3, 5 folds × 20 λ"
    yield at_most(work, show(full), against, full / single, 40)
    _, peak = peak_memory(y, "tvf.cross_validate(y, 'spd', progress=False)")
    yield Row(
        "Its peak memory, imports included", f"{peak / 1e9:.2f} GB", "", "", "< 2 GB", peak < 2e9
    )
