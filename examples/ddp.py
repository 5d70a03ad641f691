"""Learn λ under DistributedDataParallel, by predicting held-out windows.

torchrun --standalone --nproc-per-node 2 examples/ddp.py
"""

import torch
import torch.distributed as dist
from sharded import covariances, join
from torch.nn.parallel import DistributedDataParallel

import torchtvf as tvf


def held_out_error(layer, y):
    held_out = torch.arange(y.shape[1], device=y.device) % 5 == 4
    values = layer(y, weights=~held_out)
    return tvf.SPD().dist2(values[:, held_out], y[:, held_out]).mean()


if __name__ == "__main__":
    device = join()
    y = covariances(32, seed=dist.get_rank()).to(device)
    layer = DistributedDataParallel(tvf.nn.TVDenoise("spd", 0.003, learn_lam=True).to(device))
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.2)
    for step in range(41):
        optimiser.zero_grad()
        error = held_out_error(layer, y)
        error.backward()
        optimiser.step()
        if dist.get_rank() == 0 and step % 10 == 0:
            print(f"step {step:2}: error {error.item():.4f}, lam {layer.module.lam.item():.4f}")
    dist.destroy_process_group()
