"""What local steps cost in accuracy, at equal samples."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from statistics import mean

import bgc_async

from .sizes import Sizes, images

ISLANDS, TEXT_BATCH, TEXT_RATE = 4, 32, 3e-3
CHOICES = [
    {"outer_lr": 1, "outer_momentum": 0.6},
    {"outer_momentum": 0.9},
    {"outer_momentum": 0.3},
    {"islands": 2},
    {"islands": 8},
]


def image_accuracy(sizes: Sizes, seed: int, inner: int, **options) -> float | None:
    with tempfile.TemporaryDirectory() as folder, suppress(bgc_async.DivergedError):
        return bgc_async.train(
            images(sizes.fashion),
            test_data=images(sizes.fashion, "t10k"),
            model=sizes.local_model,
            steps=sizes.image_steps // inner,
            local_steps=inner,
            seed=seed,
            single=True,
            out=folder,
            **options,
        ).test_accuracy


@cache
def _text():
    """Rows of 33 characters from Python's own help, for training and for testing."""
    from pydoc_data.topics import topics

    import torch

    text = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore")))
    rows = text[: len(text) // 33 * 33].view(-1, 33)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    return rows[1000:], rows[:1000]


def _transformer(seed: int):
    import torch
    from torch import nn

    class Characters(nn.Module):
        def __init__(self):
            super().__init__()
            self.letters, self.out = nn.Embedding(128, 48), nn.Linear(48, 128)
            self.places = nn.Parameter(torch.randn(32, 48) * 0.3)
            self.layer = nn.TransformerEncoderLayer(
                48, 4, 128, 0, batch_first=True, norm_first=True
            )

        def forward(self, ids):
            mask = torch.ones(32, 32, dtype=torch.bool).triu(1)
            hidden = self.layer(self.letters(ids) + self.places, mask, is_causal=True)
            return self.out(hidden).transpose(1, 2)

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    return Characters()


def _loss(module, rows):
    from torch.nn.functional import cross_entropy

    return cross_entropy(module(rows[:, :-1]), rows[:, 1:])


def text_loss(sizes: Sizes, seed: int, inner: int, **options) -> float:
    import torch

    (train, test), module = _text(), _transformer(seed)
    with tempfile.TemporaryDirectory() as folder:
        result = bgc_async.train(
            torch.utils.data.TensorDataset(train[:, :-1], train[:, 1:]),
            model=module,
            loss=torch.nn.functional.cross_entropy,
            test_fraction=0,
            steps=sizes.text_steps // inner,
            local_steps=inner,
            batch_size=TEXT_BATCH,
            lr=TEXT_RATE,
            seed=seed,
            single=True,
            out=folder,
            **options,
        )
        module.load_state_dict(result.state_dict())
    return _loss(module, test).item()


def _diloco_loss(sizes: Sizes, seed: int, inner: int) -> float:
    """Each island keeps its Adam state. The outer rate is 0.7, and the momentum 0.9."""
    import torch

    (train, test), module = _text(), _transformer(seed)
    islands = [_transformer(seed) for _ in range(ISLANDS)]
    adams = [torch.optim.Adam(island.parameters(), TEXT_RATE) for island in islands]
    outer = torch.optim.SGD(module.parameters(), 0.7, momentum=0.9, nesterov=True)
    for _ in range(sizes.text_steps // inner):
        for island, adam in zip(islands, adams, strict=True):
            island.load_state_dict(module.state_dict())
            for _ in range(inner):
                adam.zero_grad()
                _loss(island, train[torch.randint(len(train), (TEXT_BATCH // ISLANDS,))]).backward()
                adam.step()
        for name, parameter in module.named_parameters():
            ends = torch.stack([island.get_parameter(name) for island in islands])
            parameter.grad = (parameter - ends.mean(0)).detach()
        outer.step()
    return _loss(module, test).item()


def local_steps(sizes: Sizes) -> dict:
    logging.disable()
    seeds, inner = range(sizes.seeds), sizes.inner_steps
    with ProcessPoolExecutor(2) as pool:
        start = pool.submit
        runs = {
            "accuracy every step": [start(image_accuracy, sizes, seed, 1) for seed in seeds],
            "accuracy at our rate": [
                start(image_accuracy, sizes, seed, 1, lr=0.001) for seed in seeds
            ],
            "accuracy": [start(image_accuracy, sizes, seed, inner) for seed in seeds],
            "loss every step": [start(text_loss, sizes, seed, 1) for seed in seeds],
            "loss": [start(text_loss, sizes, seed, inner) for seed in seeds],
            "loss of DiLoCo": [start(_diloco_loss, sizes, seed, inner) for seed in seeds],
        }
        others = [
            (choice, [start(job, sizes, 0, inner, **choice) for job in (image_accuracy, text_loss)])
            for choice in CHOICES[: sizes.choices]
        ]
    found = {name: [run.result() for run in some] for name, some in runs.items()}
    choices = [({}, [found["accuracy"][0], found["loss"][0]])]
    choices += [(choice, [run.result() for run in some]) for choice, some in others]
    return {"each": found, "mean": {k: mean(v) for k, v in found.items()}, "choices": choices}
