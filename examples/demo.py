"""Find where a noisy series of covariance matrices changes."""

import torch

import torchtvf as tvf

torch.manual_seed(0)
mixing = torch.eye(3) + 0.5 * torch.randn(3, 3, 3)  # three regimes of 50 windows each
signals = mixing.repeat_interleave(50, 0).double() @ torch.randn(150, 3, 60).double()
covariances = signals @ signals.mT / 60

fit = tvf.fit(covariances, tvf.SPD(), lam=0.3)
print("true jumps: ", [50, 100])
print("found jumps:", fit.jumps.tolist())
print("their sizes:", [round(size, 3) for size in fit.jump_sizes.tolist()])
print(f"error bound: {fit.error_bound:.1e}")

fit.plot(xlabel="window").savefig("demo.png", dpi=90)
print("picture:     demo.png")
