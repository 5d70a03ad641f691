"""Shard a large batch over processes or GPUs, and gather the results.

torchrun --standalone --nproc-per-node 2 examples/sharded.py
"""

import os

import torch
import torch.distributed as dist

import torchtvf as tvf


def covariances(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    mixing = torch.eye(3) + 0.3 * torch.randn(count, 3, 3, 3, generator=generator)
    signals = mixing.repeat_interleave(20, 1) @ torch.randn(count, 60, 3, 40, generator=generator)
    return signals.double() @ signals.double().mT / 40


def join():
    """Join the process group that torchrun describes, and return this process's device."""
    if not torch.cuda.is_available():
        dist.init_process_group("gloo")
        return torch.device("cpu")
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl")
    return torch.device("cuda")


def fit_sharded(y, lam, device):
    """The fitted values of the whole batch, on every process."""
    world = dist.get_world_size()
    size = -(-len(y) // world)
    # all_gather wants equal shards, so the last one wraps round to the start.
    rows = (dist.get_rank() * size + torch.arange(size)) % len(y)
    mine = tvf.fit(y[rows].to(device), "spd", lam).values
    shards = [torch.empty_like(mine) for _ in range(world)]
    dist.all_gather(shards, mine)
    return torch.cat(shards)[: len(y)]


if __name__ == "__main__":
    values = fit_sharded(covariances(1001), 0.2, join())
    if dist.get_rank() == 0:
        print(f"{dist.get_world_size()} processes fitted {tuple(values.shape)}")
    dist.destroy_process_group()
