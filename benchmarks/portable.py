"""A step under --portable beside plain float32 PyTorch, in one process and on one thread."""

import statistics
import time

from .sizes import Sizes


def _models(scale: int) -> dict:
    """Each has a module and a batch. `scale` divides the batch, for the tiny run."""
    import torch
    from torch import nn

    from examples.cnn import build

    class Block(nn.Module):
        def __init__(self, before, width, stride):
            super().__init__()
            self.layers = nn.Sequential(
                *(nn.Conv2d(before, width, 3, stride, 1, bias=False), nn.BatchNorm2d(width)),
                *(nn.ReLU(), nn.Conv2d(width, width, 3, 1, 1, bias=False), nn.BatchNorm2d(width)),
            )
            self.skip = nn.Conv2d(before, width, 1, stride) if stride > 1 else nn.Identity()

        def forward(self, x):
            return (self.layers(x) + self.skip(x)).relu()

    class Transformer(nn.Module):
        def __init__(self):
            super().__init__()
            layer = nn.TransformerEncoderLayer(256, 4, 1024, 0.1, "gelu", 1e-5, True, True)
            self.layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
            self.words, self.out = nn.Embedding(96, 256), nn.Linear(256, 96)

        def forward(self, ids):
            mask = torch.ones(ids.shape[1], ids.shape[1], dtype=torch.bool).triu(1)
            return self.out(self.layers(self.words(ids), mask, is_causal=True)).flatten(0, 1)

    mlp = nn.Sequential(
        nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)
    )
    blocks = Block(64, 64, 1), Block(64, 128, 2), Block(128, 256, 2)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(256, 10)
    return {
        "MLP": (mlp, torch.randn(256 // scale, 784)),
        "transformer": (Transformer(), torch.randint(96, (16 // scale, 64))),
        "CNN": (build(), torch.randn(64 // scale, 1, 28, 28)),
        "ResNet": (
            nn.Sequential(nn.Conv2d(3, 64, 3, 2, 1), *blocks, *head),
            torch.randn(32 // scale, 3, 32, 32),
        ),
    }


def _ratio(ours, theirs, turns: int, clock=time.process_time) -> float:
    ratios = []
    for _ in range(turns + 1):
        moments = [clock()]
        for job in (ours, theirs):
            job()
            moments.append(clock())
        ratios.append((moments[1] - moments[0]) / (moments[2] - moments[1]))
    return statistics.median(ratios[1:])


def portable(sizes: Sizes) -> dict:
    import torch

    from bgc_async.models.pytorch.determinism import deterministic
    from bgc_async.portable.threads import use_threads

    torch.set_num_threads(1)

    def steps(module, inputs):
        optimizer = torch.optim.Adam(module.parameters(), 1e-5)
        labels = torch.randint(10, (len(module(inputs)),))

        def plain():
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(module(inputs), labels).backward()
            optimizer.step()

        def ours():
            with deterministic(0, is_portable=True):
                plain()

        return ours, plain

    turns, scale = 2 * sizes.turns, sizes.portable_scale
    found = {name: _ratio(*steps(*model), turns) for name, model in _models(scale).items()}
    layer, inputs = (
        torch.nn.Linear(2048 // scale, 2048),
        torch.randn(512, 2048 // scale, requires_grad=True),
    )

    def large(threads):
        use_threads(threads)
        with deterministic(0, is_portable=True):
            torch.autograd.grad(layer(inputs).sum(), [inputs, *layer.parameters()])

    speed_up = _ratio(lambda: large(1), lambda: large(2), turns, time.perf_counter)
    use_threads(1)
    return {"ratios": found, "two_threads": speed_up}
