"""Fine-tuning real pretrained models under `protect`, with LoRA and in full."""

import json
import statistics
import tempfile
from pathlib import Path

from .sizes import Sizes
from .turns import race, ratio


def _job(name: str, is_lora: bool, kind: str = "protected_fine_tuning") -> dict:
    return {"kind": kind, "name": name, "is_lora": is_lora, "micro_batch": 2}


def _traffic(run: Path, workers: int) -> dict:
    events = [json.loads(line) for line in (run / "audit.jsonl").read_text().splitlines()]
    steps = [one["bytes_in"] + one["bytes_out"] for one in events if one["event"] == "step"]
    # The last forward and backward pass.
    moved = sum(steps[-2:])
    return {"bytes": moved, "traffic": moved / (8 * events[0]["model"]["dimension"] * workers)}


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
        "plain_memory": max(plain.memory) / 2,
        "memory": ours.memory[-1],
        "peak_memory": max(ours.memory),
    }


def pretrained_models(sizes: Sizes) -> list[dict]:
    return [costs(*job, sizes.fine_tuning_turns) for job in sizes.fine_tuned]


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
