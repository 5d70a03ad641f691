"""python -m benchmarks [--device cuda] [--threads 2] [group ...]"""

import argparse
import importlib
import platform

import torch

GROUPS = [
    "batches",
    "channels",
    "spaces",
    "peers",
    "scaling",
    "startup",
    "training",
    "selection",
    "trees",
    "changes",
    "images",
    "torch_path",
]

parser = argparse.ArgumentParser(description="Measure torchtvf beside its peers.")
parser.add_argument("groups", nargs="*", metavar="group", help=f"some of {GROUPS}; default all")
parser.add_argument("--device", default="cpu")
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(GROUPS):
    parser.error(f"no group named {', '.join(unknown)}; choose from {GROUPS}")
torch.set_num_threads(arguments.threads)

print(platform.machine(), "torch", torch.__version__, arguments.device, end=", ")
print(arguments.threads, "threads\n")
print("| Work | torchtvf | Against | Result | Target |\n" + "| --- " * 5 + "|")
for group in arguments.groups or GROUPS:
    for row in importlib.import_module(f"benchmarks.{group}").rows(arguments.device):
        cells = [*row[:4], row.target + (" **missed**" if row.met is False else "")]
        print("|", " | ".join(cells), "|", flush=True)
