import torch

import torchtvf as tvf

# Two minutes of simulated EEG: three channels at 128 Hz, in microvolts.
torch.manual_seed(0)
seconds = torch.arange(120 * 128) / 128
eeg = 10 * torch.randn(len(seconds), 3)
# From 40 s to 80 s, the two channels at the back of the head share a 10 Hz rhythm.
rhythm = 10 * torch.sin(2 * torch.pi * 10 * seconds) * ((seconds >= 40) & (seconds < 80))
eeg[:, 1:] += rhythm[:, None]

covariances = tvf.data.sliding_covariance(eeg, window=128, step=128)  # one a second
starts = tvf.data.window_times(seconds, window=128, step=128, at="start")
changes = tvf.detect(covariances, "spd", t=starts)

print(changes.jump_times.tolist())  # [40.0, 80.0]
changes.plot(labels=["Fz", "O1", "O2"], xlabel="time (s)").savefig("demo.png")
