"""Fine-tuning real pretrained models under `protect`, with LoRA and in full."""

import statistics

from .sizes import PRETRAINED, Sizes
from .turns import race, ratio

CLUSTER = {"workers": 4, "tolerate": 1}


def _job(name: str, is_lora: bool, kind: str = "protected_fine_tuning") -> dict:
    return {"kind": kind, "name": name, "is_lora": is_lora, "micro_batch": 2}


def costs(name: str, is_lora: bool, turns: int) -> dict:
    contenders = {
        "plain": _job(name, is_lora, "plain_fine_tuning"),
        "ours": _job(name, is_lora) | CLUSTER,
    }
    # A larger model that is trained in full leaves no memory for both at once.
    heats = (
        [contenders]
        if is_lora or name == PRETRAINED[0]
        else [dict([one]) for one in contenders.items()]
    )
    plain, ours = (
        times for heat in heats for times in race(heat, 1 + turns, reads_memory=True).values()
    )
    # The plain contender is two copies, which is as much as computing each sample twice.
    step = statistics.median(plain.cpu[1:]) / 2
    return {
        "name": name,
        "is_lora": is_lora,
        "plain_step": step,
        "step": ratio(ours.cpu[1:], plain.cpu[1:]),
        "start": ours.cpu[0] / step,
        "plain_memory": max(plain.memory) / 2,
        "memory": ours.memory[-1],
        "peak_memory": max(ours.memory),
    }


def pretrained_models(sizes: Sizes) -> list[dict]:
    return [costs(*job, sizes.fine_tuning_turns) for job in sizes.fine_tuned]


def two_threads(sizes: Sizes) -> list[float]:
    """The gain in the wall time of a step, without `portable` and with it."""
    gains = []
    for options in sizes.threaded:
        job = _job(*sizes.fine_tuned[0]) | {"single": True} | options
        one, two = race(
            {n: job | {"threads": n} for n in (1, 2)}, 1 + sizes.fine_tuning_turns
        ).values()
        gains.append(ratio(one.wall[1:], two.wall[1:]))
    return gains
