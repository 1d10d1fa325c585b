"""Whole models, for 8 × 8 images of ten classes. Their digests are pinned."""

from functools import partial

import torch
from torch import nn


class Residual(nn.Sequential):
    def forward(self, x):
        return (x + super().forward(x)).relu()


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0][:, -1]


def mlp():
    return nn.Sequential(nn.Linear(64, 48), nn.GELU(), nn.Dropout(0.1), nn.Linear(48, 10))


def cnn():
    layers = nn.Conv2d(1, 6, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(54, 10)
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers)


def resnet():
    block = Residual(nn.Conv2d(8, 8, 3, 1, 1), nn.BatchNorm2d(8), nn.SiLU(), nn.Conv2d(8, 8, 1))
    head = nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 10)
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 8, 3, 2, 1), block, *head)


def transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.1, "gelu", batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (8, 8)), layer, nn.Flatten(), nn.Linear(64, 10))


def lstm():
    return nn.Sequential(nn.Unflatten(1, (8, 8)), Recurrent(8, 10, batch_first=True))


class Adapted(nn.Module):
    """LoRA in float32 on a frozen layer."""

    def __init__(self, base):
        super().__init__()
        self.base, self.dropout = base, nn.Dropout(0.1)
        self.down = nn.Linear(base.in_features, 2, bias=False)
        self.up = nn.Linear(2, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return (self.base(x) + self.up(self.down(self.dropout(x.float())))).to(x.dtype)


class Halved(nn.Sequential):
    def forward(self, x):
        return super().forward(x.bfloat16()).float()


class Autocast(nn.Sequential):
    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return super().forward(x).float()


def lora_on_bfloat16():
    module = Halved(*transformer()).bfloat16().requires_grad_(False)
    module[1].linear1, module[3] = Adapted(module[1].linear1), Adapted(module[3])
    return module


def autocast():
    return Autocast(resnet(), nn.Linear(10, 64), transformer())


HALF_MODELS = {build.__name__: build for build in (lora_on_bfloat16, autocast)}
MODELS = {build.__name__: build for build in (mlp, cnn, resnet, transformer, lstm)}
OPTIMIZERS = {
    "sgd": partial(torch.optim.SGD, lr=0.1, momentum=0.9, nesterov=True, weight_decay=0.01),
    "adam": partial(torch.optim.Adam, lr=0.01, amsgrad=True, weight_decay=0.01),
    "adamw": partial(torch.optim.AdamW, lr=0.01, foreach=True),
    "rmsprop": partial(torch.optim.RMSprop, lr=0.001, centered=True, momentum=0.5),
    "adagrad": partial(torch.optim.Adagrad, lr=0.01),
}
