"""The benchmark's sizes, in full and in the tiny form that checks only that it all runs."""

import functools
import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np

PRETRAINED = "distilbert/distilgpt2", "openai-community/gpt2", "google-bert/bert-base-uncased"


@dataclass(frozen=True)
class Sizes:
    fashion: str | None
    """The Fashion-MNIST folder, or None for made-up images."""
    model: str = "mlp:256"
    batch: int = 2048
    turns: int = 16
    cnn_batch: int = 1024
    micro_batch: int = 64
    cnn_workers: int = 8
    cnn_turns: int = 4
    protected: tuple[tuple[int, int, int, int], ...] = ((1024, 64, 8, 2), (384, 64, 6, 1))
    """Batch, micro-batch, n and s."""
    portable_scale: int = 1
    growth_base: tuple[int, int, int] = (64, 512, 6)
    """Hidden units, batch and workers."""
    long_vector: int = 1_000_000
    largest_power: int = 20
    splits: int = 2
    peer_batch: int = 480
    peer_steps: int = 200
    tuning_steps: int = 40
    start_workers: tuple[int, ...] = (8, 32)
    local_model: str = "mlp:128"
    inner_steps: int = 50
    image_steps: int = 1500
    text_steps: int = 1000
    seeds: int = 3
    choices: int = 5
    """Other outer settings and numbers of islands that are tried."""
    traffic_steps: int = 10
    lora: tuple[str, int] = (PRETRAINED[0], 12)
    """The model that is fine-tuned under --compress, and its steps."""
    link_speed: float = 10
    link_width: int = 1280
    link_sleep: float = 0.25
    most_inner: int = 1000
    speed_units: int = 56
    speed_sleep: float = 0.05
    large_width: int = 2800
    torch_workers: int = 6
    fine_tuned: tuple[tuple[str, bool, int], ...] = tuple(
        (name, is_lora, tolerate)
        for name in PRETRAINED
        for is_lora in (True, False)
        for tolerate in ((1, 2) if name == PRETRAINED[0] else (1,))
    )
    """Each model, whether with LoRA, and s."""
    fine_tuning_turns: int = 5
    encoder: tuple[str, tuple[int, ...]] = ("sentence-transformers/all-MiniLM-L6-v2", (16, 32, 64))
    """A small model, and the lengths of its texts."""
    profiled_steps: int = 8
    mlp_widths: tuple[int, ...] = (1010, 3290)
    threaded: tuple[dict, ...] = ({}, {"portable": True})
    fault_steps: int = 500
    faults: tuple[str, ...] = ("crash", "silent", *(f"slow,delay={one}" for one in (0.01, 0.1, 2)))
    stalled: tuple[tuple[str, int], ...] = (("mlp:64", 256), ("mlp:1024,256", 1400))
    hostile: tuple[str, ...] = (
        *(f"flood,kind={k},megabytes=2000" for k in ("small", "replay", "multipart", "oversize")),
        *("garbage,kind=nesting", "garbage,kind=declared", "impersonate", "lie-then-stall"),
        *("silent", "slow", "crash"),
    )


TINY = Sizes(
    fashion=None,
    model="mlp:8",
    batch=64,
    turns=1,
    cnn_batch=16,
    micro_batch=4,
    cnn_workers=3,
    cnn_turns=1,
    protected=((8, 4, 2, 1),),
    portable_scale=8,
    growth_base=(2, 16, 3),
    long_vector=40_000,
    largest_power=6,
    splits=1,
    peer_batch=48,
    peer_steps=4,
    traffic_steps=1,
    lora=("", 1),
    tuning_steps=2,
    start_workers=(3,),
    local_model="mlp:4",
    inner_steps=2,
    image_steps=4,
    text_steps=2,
    seeds=1,
    choices=0,
    link_speed=1000,
    link_width=2,
    link_sleep=0,
    most_inner=2,
    speed_units=7,
    speed_sleep=0.002,
    large_width=8,
    torch_workers=3,
    fine_tuned=(("", True, 1),),
    fine_tuning_turns=1,
    encoder=("", (4,)),
    profiled_steps=0,
    mlp_widths=(),
    threaded=(),
    fault_steps=3,
    faults=("crash",),
    stalled=(),
    hostile=("garbage",),
)


@functools.cache
def images(folder: str | None, split: str = "train") -> tuple[np.ndarray, np.ndarray]:
    if folder is None:
        random = np.random.default_rng(len(split))
        return random.integers(256, size=(400, 28, 28), dtype=np.uint8), np.arange(400) % 10

    def read(name: str, header: int) -> np.ndarray:
        (path,) = Path(folder).glob(f"{split}-{name}*.gz")
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)

    return read("images", 16).reshape(-1, 28, 28), read("labels", 8)
