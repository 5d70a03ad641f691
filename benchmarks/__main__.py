"""python -m benchmarks [--device cuda] [--threads 2] [group ...]"""

import argparse
import importlib
import importlib.metadata
import platform
import traceback
from pathlib import Path

import torch

from .common import Row

GROUPS = [
    "batches",
    "channels",
    "spaces",
    "peers",
    "recordings",
    "any_change",
    "scalars",
    "scaling",
    "curves",
    "startup",
    "training",
    "selection",
    "trees",
    "changes",
    "images",
    "gpu",
]


def machine(device):
    """All that a report needs besides the table."""
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    processor = names[0].split(": ")[1] if names else platform.processor() or platform.machine()
    capability = torch.backends.cpu.get_cpu_capability()
    yield f"{platform.system()}, {processor} ({capability}), {torch.get_num_threads()} threads"
    packages = "torchtvf", "torch", "numba", "geoopt"
    versions = (f"{name} {importlib.metadata.version(name)}" for name in packages)
    yield ", ".join([f"Python {platform.python_version()}", *versions])
    if torch.device(device).type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        yield f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, capability {gpu.major}.{gpu.minor}"
        yield f"CUDA {torch.version.cuda}, {torch.backends.cuda.preferred_linalg_library()}"


def rows(group, device):
    """A group that fails, as for lack of a GPU's memory, is part of the report too."""
    try:
        yield from importlib.import_module(f"benchmarks.{group}").rows(device)
    except Exception as error:
        traceback.print_exc()
        failed.append(group)
        yield Row(group, f"failed: {error!r:.200}")


parser = argparse.ArgumentParser(description="Measure torchtvf beside its peers.")
parser.add_argument("groups", nargs="*", metavar="group", help=f"some of {GROUPS}; default all")
parser.add_argument("--device", default="cpu")
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(GROUPS):
    parser.error(f"no group named {', '.join(unknown)}; choose from {GROUPS}")
if torch.device(arguments.device).type == "cuda" and not torch.cuda.is_available():
    parser.error(f"torch {torch.__version__} sees no CUDA device; install a CUDA build in .venv")
torch.set_num_threads(arguments.threads)

failed = []
print(*machine(arguments.device), f"Data on {arguments.device}\n", sep="\n")
print("| Work | torchtvf | Against | Result | Target |\n" + "| --- " * 5 + "|")
for group in arguments.groups or GROUPS:
    for row in rows(group, arguments.device):
        cells = [*row[:4], row.target + (" **missed**" if row.met is False else "")]
        print("|", " | ".join(cells), "|", flush=True)
raise SystemExit(bool(failed))
