"""A Llama of 1.1 billion random weights, with LoRA in bfloat16, on one GPU. It needs no network.

The s + 1 workers take turns on that GPU, so a step's wall time is an upper bound on its GPU time.
"""

import argparse
import os
import statistics
import tempfile
import time
from contextlib import nullcontext

import torch
import transformers
from torch import nn

import bgc_async

ROWS, MICRO_BATCH, TOLERATE = 16, 8, 1


class LoRA(nn.Module):
    def __init__(self, frozen: nn.Linear, rank: int = 8) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, rank, bias=False)
        self.up = nn.Linear(rank, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.frozen(features) + self.up(self.down(features))


def build(device: str, is_tiny: bool) -> nn.Module:
    width, layers, words = (64, 1, 512) if is_tiny else (2048, 22, 32000)
    sizes = {"hidden_size": width, "intermediate_size": width * 11 // 4, "vocab_size": words}
    heads = {"num_attention_heads": 32, "num_key_value_heads": 4}
    config = transformers.LlamaConfig(num_hidden_layers=layers, use_cache=False, **sizes | heads)
    with nullcontext() if is_tiny else torch.device(device):
        model = transformers.LlamaForCausalLM(config).to(torch.bfloat16).requires_grad_(False)
    for layer in model.model.layers:
        attention = layer.self_attn
        attention.q_proj, attention.v_proj = LoRA(attention.q_proj), LoRA(attention.v_proj)
    return model.to(device)


def seconds_per_step(model: nn.Module, parts: list[torch.Tensor], steps: int) -> float:
    """The median, after two steps of warming up."""
    optimizer = torch.optim.AdamW([one for one in model.parameters() if one.requires_grad], 1e-4)
    seconds = []
    for _ in range(2 + steps):
        started = time.perf_counter()
        optimizer.zero_grad()
        for ids in parts:
            with torch.autocast(ids.device.type, torch.bfloat16):
                loss = model(input_ids=ids, labels=ids).loss / len(parts)
            loss.backward()
        optimizer.step()
        loss.item()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[2:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default="cuda")
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    arguments = parser.parse_args()
    os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    model = build(arguments.device, arguments.tiny)
    tokens, steps = (8, 1) if arguments.tiny else (1024, 10)
    batch = torch.randint(model.config.vocab_size, (ROWS, tokens)).to(arguments.device)
    plain = seconds_per_step(model, list(batch.split(MICRO_BATCH)), steps)
    torch.use_deterministic_algorithms(True)
    strict = seconds_per_step(model, list(batch.split(MICRO_BATCH)), steps)
    torch.use_deterministic_algorithms(False)
    workers = {"workers": TOLERATE + 1, "tolerate": TOLERATE, "spot_check": 0}
    with (
        tempfile.TemporaryDirectory() as run,
        bgc_async.protect(model, micro_batch=MICRO_BATCH, out=run, **workers),
    ):
        ours = seconds_per_step(model, [batch], steps)
    count = sum(one.numel() for one in model.parameters())
    print(f"{count:,} parameters, {ROWS} × {tokens} tokens, PyTorch {torch.__version__}")
    print(f"a plain step: {plain:.3f} s")
    print(f"with deterministic kernels, over plain: {strict / plain:.2f}")
    print(f"protected, over s + 1 plain steps: {ours / plain / (TOLERATE + 1):.2f}")


if __name__ == "__main__":
    main()
