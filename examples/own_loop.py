"""Minimise tvf.loss in a loop of your own, with geoopt's RiemannianAdam, starting at the data."""

import geoopt
import torch

import torchtvf as tvf

torch.manual_seed(0)
x = torch.randn(3, 3).repeat_interleave(20, 0).double() + 0.2 * torch.randn(60, 3)
signals = x.exp()[..., None] * torch.randn(60, 3, 40)
problems = [
    (tvf.SPD(), signals @ signals.mT / 40),
    (tvf.Sphere(), x / x.norm(dim=-1, keepdim=True)),
    (tvf.Wasserstein(), signals[:, 0].sort().values),
]

for space, y in problems:
    p = geoopt.ManifoldParameter(y.clone(), manifold=space)
    optimiser = geoopt.optim.RiemannianAdam([p], lr=0.1)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.98)
    for _ in range(300):
        optimiser.zero_grad()
        tvf.loss(p, y, space, 0.05).backward()
        optimiser.step()
        schedule.step()
    start, end = (tvf.loss(values, y, space, 0.05).item() for values in (y, p))
    print(
        f"{space!r}: from {start:.4f} to {end:.4f}; exact {tvf.fit(y, space, 0.05).objective:.4f}"
    )
