"""The accelerator is CUDA under `make test-gpu`, and imitated under `make test-imitated`."""

import os

import pytest

from tests.torch_support import nn, rows, torch

DEVICE = os.environ.get("BGC_TEST_DEVICE", "imitated")
imitated_only = pytest.mark.imitated_only
WITHOUT_ONE = {"IMITATED_COUNT": "0", "CUDA_VISIBLE_DEVICES": ""}
"""The variables of a machine that has none."""


def batch(seed=0, count=24):
    return [one.to(DEVICE) for one in rows(count, seed=seed)]


def network(dropout=0.0):
    layers = nn.Linear(8, 64), nn.Tanh(), nn.Dropout(dropout), nn.Linear(64, 64), nn.Linear(64, 2)
    return nn.Sequential(*layers).to(DEVICE)


def language_model(**more):
    import transformers

    sizes = {"vocab_size": 512, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    torch.manual_seed(0)
    config = transformers.LlamaConfig(num_attention_heads=2, **sizes | more)
    return transformers.LlamaForCausalLM(config)


def tokens(seed=0, count=8):
    ids = torch.randint(512, (count, 12), generator=torch.Generator().manual_seed(seed))
    return {"input_ids": ids.to(DEVICE), "labels": ids.to(DEVICE)}


def on_host(tensors):
    return {name: None if one is None else one.detach().cpu() for name, one in tensors.items()}


def assert_same_bits(ours, theirs):
    torch.testing.assert_close(*(on_host(m.state_dict()) for m in (ours, theirs)), rtol=0, atol=0)
