"""The backward pass."""

import warnings

import torch

import torchtvf as tvf

from .common import LAM, Row, at_most, certified, race, show, spd_series


def kept_for_backward(y, **options):
    """The bytes that autograd holds, and the iterations that the fit took."""
    held = {}

    def note(tensor):
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        fit = tvf.fit(y, "spd", LAM, **options)
    return sum(held.values()), int(fit.n_iter.max())


def rows(device):
    y = spd_series(256, 150, 3, device).requires_grad_()
    values, probe = certified(y, "spd", LAM).values, spd_series(256, 150, 3, device, seed=1)
    forward, backward = race(
        lambda: certified(y, "spd", LAM),
        lambda: torch.autograd.grad(values, y, probe, retain_graph=True),
    )
    work = "Backward pass, 256 × 150 SPD 3×3"
    yield at_most(work, show(backward), f"the forward pass, {show(forward)}", backward / forward, 1)

    with warnings.catch_warnings(action="ignore", category=tvf.ConvergenceWarning):
        (few, early), (many, late) = kept_for_backward(y, max_iter=2), kept_for_backward(y, tol=0)
    ours, against = (
        f"{many / 1e6:.1f} MB after {late} iterations",
        f"{few / 1e6:.1f} MB after {early}",
    )
    yield Row(
        "Memory kept for it", ours, against, f"{many / few:.2f}×", "no growth", many < 1.02 * few
    )
