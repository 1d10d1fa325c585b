"""A PyTorch module with every kind of state that a dishonest main node might leave behind."""

import torch
from torch import nn


class Stateful(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Tanh())
        self.head, self.passes, self.keep, self.gains = nn.Linear(4, 3), 0, 1, [1.0, 0.5]
        self.register_buffer("shift", torch.zeros(4))

    def forward(self, features):
        self.passes += 1
        keep = self.keep if isinstance(self.keep, int) else self.keep / 2
        hidden = self.layers(features) * keep * self.gains[-1] + self.shift
        return self.head(hidden) / min(self.passes, 2)
