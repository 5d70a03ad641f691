"""Segment noisy images pixel by pixel, with and without a total variation layer."""

import argparse

import torch

import torchtvf as tvf

SIDE, CHANNELS = 16, 4


def discs(count):
    """Images that each hold one disc, which shows faintly in a mixture of the channels."""
    place = torch.cartesian_prod(*[torch.arange(SIDE)] * 2).view(SIDE, SIDE, 2)
    inside = ((place - SIDE * torch.rand(count, 1, 1, 2)).norm(dim=-1) < SIDE / 3).float()
    signal = inside[..., None] * torch.linspace(1, -0.5, CHANNELS)
    return signal + torch.randn(count, SIDE, SIDE, CHANNELS), inside


def accuracy(denoise, seed, steps):
    torch.manual_seed(seed)
    layer = tvf.nn.TVDenoiseImage("euclidean", 0.2 / SIDE**2, learn_lam=True, tol=1e-4)
    model = torch.nn.Sequential(
        torch.nn.Linear(CHANNELS, 1),
        layer if denoise else torch.nn.Identity(),
        torch.nn.Linear(1, 1),
    )
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        images, labels = discs(8)
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(
            model(images)[..., 0], labels
        ).backward()
        optimiser.step()
    images, labels = discs(100)
    with torch.no_grad():
        return ((model(images)[..., 0] > 0) == labels).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=60)
    arguments = parser.parse_args()
    for denoise in False, True:
        scores = [accuracy(denoise, seed, arguments.steps) for seed in range(arguments.seeds)]
        print(f"{'with' if denoise else 'without'} the layer: {sum(scores) / len(scores):.3f}")
