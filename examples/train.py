"""Train end to end: a spatial filter, windowed covariances, TVDenoise and a per-step classifier.

The recordings are simulated. A hidden state switches now and then and changes the power of two
weak sources among eight mixed ones; the task is to name the state in every window.

    python examples/train.py [--seeds 5] [--steps 150]
"""

import argparse

import torch

import torchtvf as tvf

CHANNELS, WINDOW, WINDOWS = 8, 16, 60


def simulate(count, mixing):
    state = ((torch.rand(count, WINDOWS) < 0.05).cumsum(1) + torch.randint(2, (count, 1))) % 2
    sources = torch.randn(count, WINDOWS, WINDOW, CHANNELS)
    sources[..., :2] *= 1 + 0.3 * torch.stack([state, 1 - state], -1)[:, :, None]
    return sources.flatten(1, 2) @ mixing, state


class Classifier(torch.nn.Module):
    def __init__(self, denoise):
        super().__init__()
        self.filter = torch.nn.Linear(CHANNELS, 3, bias=False)
        self.denoise = tvf.nn.TVDenoise("spd", 0.02, learn_lam=True) if denoise else None
        self.head = torch.nn.Linear(3, 2)

    def forward(self, signal):
        covariances = tvf.data.sliding_covariance(self.filter(signal), WINDOW, WINDOW)
        if self.denoise is not None:
            covariances = self.denoise(covariances)
        return self.head(covariances.diagonal(dim1=-2, dim2=-1).log())


def accuracy(seed, denoise, steps):
    torch.manual_seed(seed)
    mixing = torch.eye(CHANNELS) + 0.2 * torch.randn(CHANNELS, CHANNELS)
    (signal, state), (test_signal, test_state) = simulate(32, mixing), simulate(200, mixing)
    model = Classifier(denoise)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(signal).mT, state).backward()
        optimiser.step()
    with torch.no_grad():
        return (model(test_signal).argmax(-1) == test_state).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args()
    print("held-out accuracy\nseed  without  with TVDenoise")
    table = []
    for seed in range(arguments.seeds):
        table.append([accuracy(seed, denoise, arguments.steps) for denoise in (False, True)])
        print("{:4}  {:7.3f}  {:14.3f}".format(seed, *table[-1]))
    print("mean  {:7.3f}  {:14.3f}".format(*torch.tensor(table).mean(0)))
