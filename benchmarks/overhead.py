"""What a step costs beside its limit and beside unprotected training."""

import statistics

from .sizes import Sizes
from .turns import STEPS_A_TURN, Times, race, ratio


def medians(times: dict[str, Times]) -> dict:
    return {
        name: {kind: statistics.median(getattr(t, kind)) for kind in ("wall", "cpu", "main_cpu")}
        for name, t in times.items()
    }


def reference_job(sizes: Sizes) -> dict:
    job = {"fashion": sizes.fashion, "model": sizes.model, "batch_size": sizes.batch}
    ours = job | {"kind": "ours", "workers": 8, "tolerate": 2}
    times = race(
        {
            "plain": job | {"kind": "plain_numpy"},
            "single": ours | {"single": True},
            "u1": ours,
            "balanced": ours | {"assignment": "balanced"},
            "u3": ours | {"redundancy": 3},
            "curve": ours | {"curve": True},
            "ddp": job | {"kind": "ddp", "workers": 8},
        },
        sizes.turns,
    )
    pairs = ["u1/single", "balanced/single", "single/plain", "u1/u3", "curve/u1", "u1/ddp"]
    ratios = {
        pair: {
            kind: ratio(*(getattr(times[name], kind) for name in pair.split("/")))
            for kind in ("cpu", "wall")
        }
        for pair in pairs
    }
    return {"medians": medians(times), "ratios": ratios}


def convicting_step(sizes: Sizes) -> float:
    """Each run has one such step, which is set beside the clean steps just before it."""
    step = 3 * STEPS_A_TURN - 1
    attacks = dict.fromkeys((1, 4), f"one-per-round,start={step}")
    job = {"fashion": sizes.fashion, "model": sizes.model, "batch_size": sizes.batch}
    ratios = []
    for _ in range(max(1, sizes.turns // 2)):
        contender = job | {
            "kind": "ours",
            "workers": 8,
            "attacks": attacks,
            "checkpoint_every": 1000,
        }
        seconds = race({"attacked": contender}, turns=2)["attacked"].steps
        ratios.append(seconds[step] / statistics.median(seconds[STEPS_A_TURN:step]))
    return statistics.median(ratios)


def cnn(sizes: Sizes) -> dict:
    job = {
        "fashion": sizes.fashion,
        "batch_size": sizes.cnn_batch,
        "micro_batch": sizes.micro_batch,
    }
    ours = job | {"kind": "ours", "model": "examples/cnn.py:build", "workers": sizes.cnn_workers}
    times = race({"plain": job | {"kind": "plain_torch"}, "ours": ours}, sizes.cnn_turns)
    return {"medians": medians(times), "ratio": ratio(times["ours"].cpu, times["plain"].cpu)}


def protect(sizes: Sizes) -> list[dict]:
    """The plain loop runs both whole and in micro-batches, and the faster is the measure."""
    rows = []
    for batch, micro_batch, workers, tolerate in sizes.protected:
        job = {"fashion": sizes.fashion, "batch_size": batch, "micro_batch": micro_batch}
        times = race(
            {
                "whole": job | {"kind": "plain_torch", "micro_batch": batch},
                "cut": job | {"kind": "plain_torch"},
                "ours": job | {"kind": "protected_torch", "workers": workers, "tolerate": tolerate},
            },
            sizes.cnn_turns,
        )
        plain = list(map(min, times["whole"].cpu, times["cut"].cpu))
        sizes_here = {"batch": batch, "micro_batch": micro_batch, "n": workers, "s": tolerate}
        rows.append(sizes_here | {"ratio": ratio(times["ours"].cpu, plain) / (tolerate + 1)})
    return rows
