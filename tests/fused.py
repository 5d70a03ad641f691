"""Running Warp's kernels as a GPU would, as far as a CPU can."""

import contextlib
from unittest import mock

import torch

from tests.cases import SPACES
from torchtvf._backends import registry


def is_covered(name, path):
    if path.parent.name in ("graphs", "kernels"):
        return False
    return name not in SPACES or SPACES[name]._embedding.model._geometry.fused is not None


def takes_large(device, path):
    return str(device).startswith("warp") and path.stem in ("test_newton", "test_backward")


def poisoned(count, device):
    """All ones: NaN as floats, and −1 as integers."""
    return torch.full((count,), 255, dtype=torch.uint8, device=device)


@contextlib.contextmanager
def as_on_a_gpu():
    """With a GPU's layout, grids and fused multiply-adds, and scratch full of NaN.

    It is a failure if a series is handed on, since the other route would mend, and so hide, every
    fault of these kernels.
    """
    from torchtvf._backends.warp import runtime
    from torchtvf._solvers.newton import fused

    def other_route(kernel):
        def run(*args):
            result = registry.reference(kernel)(*args)
            if kernel.__name__ == "newton":
                stopped_early = args[2] < 100
                assert stopped_early or not result.converged.any(), "Warp left a series unsolved"
            else:
                assert not result[0].isfinite().all(), "Warp left a gradient unsolved"
            return result

        return run

    with (
        registry.using("warp"),
        mock.patch.object(runtime, "is_wide", lambda device: True),
        mock.patch.object(runtime, "new_bytes", poisoned),
        mock.patch.object(fused, "reference", other_route),
    ):
        yield
