"""The benchmark data, the clock and the rows of the table."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import geoopt
import torch

import torchtvf as tvf

LAM = 0.03
GEOOPT_SPD = geoopt.SymmetricPositiveDefinite()


class Row(NamedTuple):
    work: str
    ours: str
    against: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None


def at_most(work, ours, against, ratio, limit):
    return Row(work, ours, against, f"{ratio:.2f}×", f"≤ {limit:.3g}×", ratio <= limit)


def faster(work, ours, against, ratio, limit):
    return Row(work, ours, against, f"{ratio:.3g}× faster", f"≥ {limit:g}×", ratio >= limit)


def show(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def race(*calls, repeats=5):
    """The best time of each call. They take turns, after one run that is not timed."""
    times = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            record.append(time.perf_counter() - start)
    return [min(record[1:]) for record in times]


def spd_series(batch, n, m, device="cpu", levels=5, seed=0):
    """Equal stretches of levels exp(A / 2) that do not commute, with noise exp(E / 4) about each.

    A and E are the symmetric parts of standard normal matrices.
    """
    generator = torch.Generator().manual_seed(seed)

    def random_exp(count, scale):
        a = torch.randn(batch, count, m, m, dtype=torch.float64, generator=generator)
        return torch.cat([torch.matrix_exp(scale * (x + x.mT) / 2) for x in a.split(10_000, 1)], 1)

    root = random_exp(levels, 1 / 4)[:, torch.arange(n) * levels // n]
    y = root @ random_exp(n, 1 / 4) @ root
    return ((y + y.mT) / 2).to(device)


def certified(y, space, lam, **options):
    """A fit at the default tolerance, with its certificate checked. The data are of order 1."""
    fit = tvf.fit(y, space, lam, progress=False, **options)
    assert fit.converged.all() and fit.error_bound.max() < 1e-7
    return fit


def geoopt_loss(p, y, lam):
    misfit = GEOOPT_SPD.dist(p, y).square().mean(-1)
    return misfit + lam * GEOOPT_SPD.dist(p[..., 1:, :, :], p[..., :-1, :, :]).sum(-1)


def in_new_process(code, **environment):
    """What the code prints, as numbers. It runs with this run's threads."""
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())} | environment
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    return [float(word) for word in output.split()]


def peak_memory(y, call):
    """Peak bytes in a new process: after the imports, and after ``call`` on y."""
    code = """
import torch, torchtvf as tvf
def peak():
    status = open("/proc/self/status").read()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])
before = peak()
y = torch.load({path!r}, map_location={device!r})
{call}
print(before, peak() + (torch.cuda.max_memory_allocated() if y.is_cuda else 0))
"""
    with tempfile.TemporaryDirectory() as folder:
        torch.save(y, path := f"{folder}/y.pt")
        return in_new_process(code.format(path=path, device=str(y.device), call=call))
