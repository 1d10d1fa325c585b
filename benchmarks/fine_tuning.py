"""Fine-tuning real pretrained models under `protect`, with LoRA and in full."""

import json
import statistics
import tempfile
from pathlib import Path

from bgc_async.host.bodies import SHARED_FROM

from .profiling import shares
from .sizes import Sizes
from .turns import race, ratio


def _job(name: str, is_lora: bool, kind: str = "protected_fine_tuning") -> dict:
    return {"kind": kind, "name": name, "is_lora": is_lora, "micro_batch": 2}


def _traffic(run: Path, workers: int) -> dict:
    events = [json.loads(line) for line in (run / "audit.jsonl").read_text().splitlines()]
    steps = [one["bytes_in"] + one["bytes_out"] for one in events if one["event"] == "step"]
    # The last forward and backward pass.
    moved, dimension = sum(steps[-2:]), events[0]["model"]["dimension"]
    if 4 * dimension >= SHARED_FROM:
        # Local workers map the weights, which remote ones would be sent.
        moved += 4 * dimension * workers
    return {"bytes": moved, "traffic": moved / (8 * dimension * workers)}


def costs(name: str, is_lora: bool, tolerate: int, turns: int) -> dict:
    workers = 2 * (tolerate + 1)
    with tempfile.TemporaryDirectory() as run:
        contenders = {
            "plain": _job(name, is_lora, "plain_fine_tuning"),
            "ours": _job(name, is_lora) | {"workers": workers, "tolerate": tolerate, "out": run},
        }
        # A model that is trained in full leaves no memory for both at once.
        heats = [contenders] if is_lora else [dict([one]) for one in contenders.items()]
        plain, ours = (
            times for heat in heats for times in race(heat, 1 + turns, reads_memory=True).values()
        )
        traffic = _traffic(Path(run), workers)
    # The plain contender is two copies.
    step = statistics.median(plain.cpu[1:]) / 2
    return traffic | {
        "name": name,
        "tolerate": tolerate,
        "is_lora": is_lora,
        "plain_step": step,
        "step": 2 * ratio(ours.cpu[1:], plain.cpu[1:]),
        "start": ours.cpu[0] / step,
        "plain_memory": max(plain.memory).total / 2,
        "memory": ours.memory[-1].total,
        "peak_memory": max(ours.memory).total,
        "at_home": 2 * ratio(ours.main_cpu[1:], plain.cpu[1:]),
        "kernel": 2 * ratio(ours.kernel_cpu[1:], plain.cpu[1:]),
        "plain_kernel": ratio(plain.kernel_cpu[1:], plain.cpu[1:]),
    }


def pretrained_models(sizes: Sizes) -> list[dict]:
    rows = [costs(*job, sizes.fine_tuning_turns) for job in sizes.fine_tuned]
    for row in rows if sizes.profiled_steps else ():
        if (row["name"], row["tolerate"]) == (rows[0]["name"], 1):
            job = _job(row["name"], row["is_lora"]) | {"workers": 4, "tolerate": 1}
            at_workers, at_home = shares(job, sizes.profiled_steps)
            row["parts"] = {
                n: (row["step"] - row["at_home"]) * one for n, one in at_workers.items()
            }
            row["parts"] |= {name: row["at_home"] * one for name, one in at_home.items()}
    return rows


def short_texts(sizes: Sizes) -> list[dict]:
    """With `single=True`, where only the checks around each micro-batch cost anything."""
    rows, (name, lengths) = [], sizes.encoder
    for length in lengths:
        job = _job(name, True) | {"micro_batch": 4, "shape": (32, length)}
        contenders = {"plain": job | {"kind": "plain_alone"}, "ours": job | {"single": True}}
        plain, ours = race(contenders, 3 * sizes.fine_tuning_turns).values()
        step = statistics.median(plain.cpu[1:])
        rows.append(
            {"length": length, "plain_step": step, "step": ratio(ours.cpu[1:], plain.cpu[1:])}
        )
    return rows


def bytes_per_parameter(sizes: Sizes) -> list[dict]:
    """Peaks, less those for a module of next to no size."""

    def peaks(width: int, is_remote: bool) -> tuple[float, float]:
        job = {"kind": "protected_mlp", "width": width, "is_remote": is_remote}
        readings = race({"ours": job}, 2, reads_memory=True)["ours"].memory
        return max(one.main_node for one in readings), max(one.workers for one in readings) / 4

    rows = []
    for is_remote in (False, True) if sizes.mlp_widths else ():
        main_base, worker_base = peaks(8, is_remote)
        for width in sizes.mlp_widths:
            count = 785 * width + 9 * (width + 1) * width + 10 * (width + 1)
            main_node, worker = peaks(width, is_remote)
            sizes_of = {"main_node": main_node - main_base, "worker": worker - worker_base}
            row = {name: size / count for name, size in sizes_of.items()}
            rows.append(row | {"is_remote": is_remote, "dimension": count})
    return rows


def other_losses(sizes: Sizes) -> list[dict]:
    """They tie rows together, so the plain loop takes the whole batch."""
    rows = []
    for loss in ("DPO", "contrastive"):
        job = _job(sizes.fine_tuned[0][0], True) | {"loss": loss}
        with tempfile.TemporaryDirectory() as run:
            contenders = {
                "plain": job | {"kind": "plain_fine_tuning", "micro_batch": 8},
                "ours": job | {"workers": 4, "tolerate": 1, "out": run},
            }
            plain, ours = race(contenders, 1 + sizes.fine_tuning_turns).values()
            traffic = _traffic(Path(run), 4)
        costs = {"step": ours.cpu[1:], "at_home": ours.main_cpu[1:]}
        ratios = {name: 2 * ratio(seconds, plain.cpu[1:]) for name, seconds in costs.items()}
        rows.append({"loss": loss, **ratios, **traffic})
    return rows


def two_threads(sizes: Sizes) -> list[float]:
    """The gain in the wall time of a step, without `portable` and with it."""
    gains = []
    for options in sizes.threaded:
        job = _job(*sizes.fine_tuned[0][:2]) | {"single": True} | options
        one, two = race(
            {n: job | {"threads": n} for n in (1, 2)}, 1 + sizes.fine_tuning_turns
        ).values()
        gains.append(ratio(one.wall[1:], two.wall[1:]))
    return gains
