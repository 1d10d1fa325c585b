"""Prints the digests of some groups as JSON, for a fresh process under other settings.

usage: python -m tests.portable.digests THREADS GROUP...
"""

import hashlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import bgc_async
from bgc_async.models.pytorch.determinism import deterministic
from bgc_async.portable.threads import use_threads
from tests.portable.models import HALF_MODELS, MODELS, OPTIMIZERS
from tests.portable.operators import CASES, DRAWS, outcome, tensors_in, values

PINNED = json.loads(Path(__file__).with_suffix(".json").read_text())


def digest(tensors):
    """Blind to the sign of a zero or of a NaN, as the fixed-point gradient is."""
    flat = np.concatenate([x.detach().double().numpy().ravel() + 0 for x in tensors_in(tensors)])
    return hashlib.sha256(np.where(np.isnan(flat), np.nan, flat).tobytes()).hexdigest()[:16]


def operator(name):
    with deterministic(0, is_portable=True):
        if name in DRAWS:
            return digest(DRAWS[name]())
        return digest([outcome(name, "plain"), outcome(name, "special")[0]])


def training(model, steps):
    features = values((100, 64), 0).numpy()
    options = {"steps": steps, "batch_size": 16, "micro_batch": 8, "single": True, "portable": True}
    with tempfile.TemporaryDirectory() as out:
        result = bgc_async.train((features, np.arange(100) % 10), model=model, out=out, **options)
    return f"{result.model_sha256[:16]} {result.test_accuracy!r}"


GROUPS = {
    "operators": ([*CASES, *DRAWS], operator),
    "models": (MODELS, lambda name: training(MODELS[name], 3)),
    "halves": (HALF_MODELS, lambda name: training(HALF_MODELS[name], 3)),
    # A power that the C library rounds another way shows only after some steps.
    "optimizers": (
        OPTIMIZERS,
        lambda name: training(
            lambda: bgc_async.TorchModel(MODELS["mlp"](), optimizer=OPTIMIZERS[name]), 20
        ),
    ),
    "some": (["gelu", "conv2d", "layer norm", "cross entropy", "sin", "randn"], operator),
}


def expected(*groups):
    return {name: PINNED[name] for group in groups for name in GROUPS[group][0]}


if __name__ == "__main__":
    use_threads(int(sys.argv[1]))
    chosen = [GROUPS[group] for group in sys.argv[2:]]
    found = {name: measure(name) for names, measure in chosen for name in names}
    print(json.dumps(found, indent=1))
