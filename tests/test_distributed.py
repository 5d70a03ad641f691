"""Two processes on loopback give the fits and gradients of one."""

import os
import subprocess
import sys
from pathlib import Path

import torch

import torchtvf as tvf
from tests.cases import assert_close

EXAMPLES = Path(__file__).parents[1] / "examples"
WORKER = """
import sys, torch, torch.distributed as dist, torchtvf as tvf
from ddp import held_out_error
from sharded import covariances, fit_sharded

rank, folder = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
layer = tvf.nn.TVDenoise("spd", 0.05, learn_lam=True).double()
parallel = torch.nn.parallel.DistributedDataParallel(layer)
held_out_error(parallel, covariances(6)[rank::2]).backward()
torch.save((fit_sharded(covariances(5), 0.1, "cpu"), layer.log_lam.grad), f"{folder}/{rank}.pt")
dist.destroy_process_group()
"""


def test_two_processes_equal_one(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from ddp import held_out_error
    from sharded import covariances

    values = tvf.fit(covariances(5), "spd", 0.1).values
    layer = tvf.nn.TVDenoise("spd", 0.05, learn_lam=True).double()
    held_out_error(layer, covariances(6)).backward()

    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, rank, tmp_path], cwd=EXAMPLES, env=environment
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in "01":
        gathered, gradient = torch.load(tmp_path / f"{rank}.pt")
        assert_close(gathered, values, 1e-12)
        assert_close(gradient, layer.log_lam.grad, 1e-10)
