"""The programs that race: ours, and the same training without any protection."""

import json
import logging
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import bgc_async
from bgc_async.models.optimizers import Adam
from bgc_async.transport.identity import write_keys

from .models import deep_mlp, mlp, pretrained, token_loss
from .sizes import images
from .turns import Clock


def ours(fashion, curve=False, attacks=None, widths=None, **options):
    logging.disable()
    clock = Clock()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if curve:
            options |= remote_workers(stack, folder, [{}] * options["workers"])
        if widths:
            options["model"] = mlp(*widths)
        bgc_async.train(
            images(fashion),
            test_fraction=0,
            steps=10**6,
            attacks={int(worker): attack for worker, attack in (attacks or {}).items()},
            out=folder / "run",
            on_event=lambda event: event["event"] == "step" and clock.tick(),
            **options,
        )


def remote_workers(stack, folder, environments, model="linear", forward=lambda endpoint: endpoint):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    main, secret = write_keys(folder / "main")
    reached = forward(endpoint)
    for worker, variables in enumerate(environments):
        _, key = write_keys(folder / "keys" / str(worker))
        command = ["worker", "--connect", reached, "--key", key, "--main-key", main]
        process = subprocess.Popen(
            [sys.executable, "-m", "bgc_async", *command, "--model", model, "--threads", "1"],
            stderr=subprocess.DEVNULL,
            env=os.environ | variables,
        )
        stack.enter_context(process)
        stack.callback(process.kill)
    return {"listen": endpoint, "key": secret, "authorized": folder / "keys"}


def _scaled(fashion, dtype):
    pixels, labels = images(fashion)
    return ((pixels.reshape(len(pixels), -1) - dtype(73)) / dtype(90)), labels.astype(np.int64)


def plain_numpy(fashion, model, batch_size):
    """Float64 throughout, with the same Adam."""
    (features, labels), hidden = _scaled(fashion, np.float64), int(model.partition(":")[2])
    random, clock = np.random.default_rng(0), Clock()
    flat = random.normal(scale=0.03, size=785 * hidden + (hidden + 1) * 10)
    first, second = flat[: 785 * hidden].reshape(785, -1), flat[785 * hidden :].reshape(-1, 10)
    adam, everyone, losses = Adam(flat, 0.002), np.arange(batch_size), []
    while True:
        rows = np.sort(random.integers(len(features), size=batch_size))
        inputs = features[rows]
        middle = inputs @ first[:-1]
        middle += first[-1]
        np.maximum(middle, 0, out=middle)
        logits = middle @ second[:-1] + second[-1]
        errors = np.exp(logits - logits.max(axis=1, keepdims=True))
        errors /= errors.sum(axis=1, keepdims=True)
        losses.append(-np.log(errors[everyone, labels[rows]]).mean())
        errors[everyone, labels[rows]] -= 1
        errors /= batch_size
        back = errors @ second[:-1].T
        back *= middle > 0
        parts = inputs.T @ back, back.sum(axis=0), middle.T @ errors, errors.sum(axis=0)
        adam.descend(np.concatenate([part.ravel() for part in parts]))
        clock.tick()


def _torch_loop(fashion, module, batch_size, micro_batch, tick, backward=None):
    import torch

    def plain(batch):
        torch.nn.functional.cross_entropy(module(batch[0]), batch[1]).backward()

    torch.set_num_threads(1)
    features, labels = map(torch.from_numpy, _scaled(fashion, np.float32))
    optimizer = torch.optim.Adam(module.parameters())
    while True:
        optimizer.zero_grad()
        for rows in torch.randint(len(features), (batch_size,)).split(micro_batch):
            (backward or plain)((features[rows].view(-1, 1, 28, 28), labels[rows]))
        optimizer.step()
        tick()


def plain_torch(fashion, batch_size, micro_batch, widths=None):
    from examples.cnn import build

    _torch_loop(fashion, mlp(*widths) if widths else build(), batch_size, micro_batch, Clock().tick)


def protected_torch(fashion, batch_size, micro_batch, **options):
    import torch

    from examples.cnn import build

    def compute_loss(module, batch):
        return torch.nn.functional.cross_entropy(module(batch[0]), batch[1])

    module = build()
    with (
        tempfile.TemporaryDirectory() as folder,
        bgc_async.protect(
            module,
            compute_loss,
            micro_batch=micro_batch,
            batch_norm="micro-batch",
            out=folder,
            **options,
        ) as c,
    ):
        _torch_loop(fashion, module, batch_size, batch_size, Clock().tick, c.backward)


def _fine_tuning(module, backward, tick, shape):
    import torch

    optimizer = torch.optim.AdamW([p for p in module.parameters() if p.requires_grad], lr=1e-4)
    while True:
        optimizer.zero_grad()
        backward(torch.randint(module.config.vocab_size, shape))
        optimizer.step()
        tick()


def preference_loss(module, ids):
    """DPO. The first half of the rows are chosen, and the reference is the model without LoRA."""
    import torch

    def scores():
        logits = module(ids).logits[:, :-1]
        return logits.log_softmax(-1).gather(-1, ids[:, 1:, None]).sum((1, 2))

    with torch.no_grad(), module.disable_adapter():
        reference = scores()
    chosen, rejected = (scores() - reference).chunk(2)
    return -torch.nn.functional.logsigmoid(0.1 * (chosen - rejected)).mean()


def contrastive_loss(module, ids):
    """In-batch negatives, between the two halves of the rows."""
    import torch

    hidden = module.get_base_model().base_model(ids).last_hidden_state
    first, second = torch.nn.functional.normalize(hidden.mean(1)).chunk(2)
    return torch.nn.functional.cross_entropy(20 * first @ second.T, torch.arange(len(first)))


LOSSES = {"own": token_loss, "DPO": preference_loss, "contrastive": contrastive_loss}


def _in_parts(module, loss, micro_batch, batch):
    parts = batch.split(micro_batch)
    for part in parts:
        (LOSSES[loss](module, part) / len(parts)).backward()


def plain_fine_tuning(name, is_lora, micro_batch, loss="own", shape=(8, 64)):
    """Two copies step side by side, so that two cores are busy, as they are with workers."""
    import torch

    def tick():
        barrier.wait()
        if is_first:
            clock.tick()
        barrier.wait()

    torch.set_num_threads(1)
    context = multiprocessing.get_context("fork")
    barrier, twin = context.Barrier(2), os.fork()
    module, is_first, clock = pretrained(name, is_lora), bool(twin), Clock(1)
    try:
        tick()
        _fine_tuning(module, partial(_in_parts, module, loss, micro_batch), tick, shape)
    finally:
        os.kill(twin or os.getpid(), signal.SIGKILL)


def protected_fine_tuning(name, is_lora, loss="own", shape=(8, 64), **options):
    """The warm-up turn only loads the model. The next has the run's start and its first step."""
    import torch

    logging.disable()
    torch.set_num_threads(1)
    module, clock = pretrained(name, is_lora), Clock(1)
    clock.tick()
    with (
        tempfile.TemporaryDirectory() as folder,
        bgc_async.protect(module, spot_check=0, **{"out": folder} | options),
    ):
        _fine_tuning(
            module, lambda batch: LOSSES[loss](module, batch).backward(), clock.tick, shape
        )


def plain_alone(name, is_lora, micro_batch, shape):
    """For a race with `single=True`, which keeps one core busy."""
    import torch

    torch.set_num_threads(1)
    module, clock = pretrained(name, is_lora), Clock(1)
    clock.tick()
    _fine_tuning(module, partial(_in_parts, module, "own", micro_batch), clock.tick, shape)


def protected_mlp(width, is_remote):
    """With plain SGD, so that nearly all memory beside the weights and gradients is ours."""
    import torch

    logging.disable()
    os.environ["HIDDEN_WIDTH"], factory = str(width), "benchmarks.models:deep_mlp"
    module, clock = deep_mlp(), Clock(1)
    optimizer = torch.optim.SGD(module.parameters(), lr=0.01)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        options = {"workers": 4, "tolerate": 1, "micro_batch": 2, "spot_check": 0}
        if is_remote:
            options |= remote_workers(stack, folder, [{}] * 4, factory) | {"model": factory}
        stack.enter_context(bgc_async.protect(module, out=folder / "run", **options))
        while True:
            optimizer.zero_grad()
            module(torch.randn(8, 784)).square().mean().backward()
            optimizer.step()
            clock.tick()


def _ddp_rank(rank, store, fashion, model, batch_size, workers):
    import torch
    from torch import nn

    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=workers)
    hidden = int(model.partition(":")[2])
    module = nn.Sequential(nn.Flatten(), nn.Linear(784, hidden), nn.ReLU(), nn.Linear(hidden, 10))
    tick, share = Clock().tick if rank == 0 else lambda: None, batch_size // workers
    _torch_loop(fashion, nn.parallel.DistributedDataParallel(module), share, share, tick)


def ddp(fashion, model, batch_size, workers):
    import torch._dynamo  # noqa: F401  Loaded once, before the forks.

    os.environ["GLOO_SOCKET_IFNAME"] = next(
        name for _, name in socket.if_nameindex() if name.startswith("lo")
    )
    images(fashion)
    with ExitStack() as stack:
        store = Path(stack.enter_context(tempfile.TemporaryDirectory()), "store")
        arguments = store, fashion, model, batch_size, workers
        for rank in range(1, workers):
            process = multiprocessing.get_context("fork").Process(
                target=_ddp_rank, args=(rank, *arguments)
            )
            process.start()
            stack.callback(process.kill)
        _ddp_rank(0, *arguments)


if __name__ == "__main__":
    arguments = json.loads(sys.argv[1])
    globals()[arguments.pop("kind")](**arguments)
