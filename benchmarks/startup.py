"""The wait before a first result, in a new process."""

import tempfile

from .common import at_most, in_new_process, show

CODE = """
import time
start = time.perf_counter()
import torch, geoopt
imported = time.perf_counter()
import torchtvf as tvf
x = torch.randn(150, 3, 9, dtype=torch.float64, device={device!r})
assert tvf.fit(x @ x.mT, "spd", 0.03).error_bound < 1e-7
print(imported - start, time.perf_counter() - imported)
"""


def rows(device):
    runs = {"first ever use": [], "a warm cache": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for times in runs.values():
                times.append(in_new_process(CODE.format(device=device), NUMBA_CACHE_DIR=cache))
    for (name, times), limit in zip(runs.items(), (6, 0.6), strict=True):
        base, added = map(min, zip(*times, strict=True))
        against = f"importing torch and geoopt, {show(base)}"
        yield at_most(
            f"Import and a first SPD fit, {name}", show(added), against, added / base, limit
        )
