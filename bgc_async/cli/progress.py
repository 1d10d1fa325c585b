"""A run's progress on standard error: a live bar on a terminal, plain lines elsewhere."""

import math
import sys
from datetime import timedelta
from time import monotonic
from typing import TYPE_CHECKING

from ..api.train import Result
from ..proofs.explain import REASONS
from ..proofs.files import describe_proof
from ..store.log import Record
from ..text import counted, listed, printable, some_workers, worker_in
from .common import say

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

_PLAIN_LINES = 10
_PLAIN_SECONDS = 30.0


class Progress:
    def __init__(self) -> None:
        self.run_dir: str | None = None
        self._bar: Bar | None = None
        self._steps, self._inner_steps, self._loss, self._score = 1, 0, "", ""
        self._first: tuple[float, float] | None = None
        self._last_line = monotonic()
        self._is_remote = False

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def show(self, record: Record) -> None:
        match record["event"]:
            case "opened":
                self._open(record["run_dir"], record["header"])
            case "resumed":
                self._steps = record["steps"]
                self._say(f"Resuming from step {record['step']}.")
            case "step":
                self._loss = f"loss {math.nan if record['loss'] is None else record['loss']:.4f}"
                self._advance(record["step"] + 1)
            case "inner_steps":
                self._advance(record["step"] + record["done"] / self._inner_steps, is_whole=False)
            case "evaluation":
                score = _score(record)
                self._score = f"{score} after step {record['step'] + 1}" if score else ""
            case "conviction":
                why = record.get("detail") or REASONS[record["reason"]]
                self._say(
                    f"step {record['step']}: {worker_in(record)} convicted: it {why}.",
                    "bold red",
                )
            case "proof":
                self._say(describe_proof(record["worker"], record["samples"]))
            case "notice" if record["is_warning"]:
                self._say(f"warning: {record['text']}", "yellow")
            case "notice" if record["kind"] != "joined" or self._is_remote or self._first:
                self._say(record["text"])
            case "enrolled":
                self._say(f"worker {record['worker']} ({record['name']}) has used an invitation.")
            case "dismissed":
                self._say(f"worker {record['worker']} is dismissed.")
            case "waiting":
                self._say(record["text"])

    def _open(self, run_dir: str, header: Record) -> None:
        settings, self.run_dir = header["settings"], run_dir
        self._is_remote = header["keys"] is not None
        self._steps = settings["steps"]
        self._inner_steps = settings["local_steps"] if settings["islands"] else 0
        copies = settings["tolerate"] + settings["redundancy"]
        where = (
            "in one process"
            if settings["single"]
            else f"on {counted(settings['workers'], 'worker')}, {copies} for each sample, "
            f"tolerating {settings['tolerate']} faulty"
        )
        if self._inner_steps:
            islands = counted(settings["islands"], "island")
            where += f". A step is {counted(self._inner_steps, 'inner step')} on each of {islands}"
        self._say(
            f"Training {settings['model']} on {header['data']['train_samples']:,} samples, {where}."
        )

    def _advance(self, done: float, is_whole: bool = True) -> None:
        now, inner = monotonic(), self._inner_steps
        if self._first is None:
            self._first = done, now
            self._bar = _start_bar(self._steps) if sys.stderr.isatty() else None
        pace = (now - self._first[1]) / (done - self._first[0]) if done > self._first[0] else None
        parts = [
            f"step {int(done)}/{self._steps}",
            f"inner step {round(done * inner)}/{self._steps * inner}" if inner else "",
            self._loss,
            self._score,
            "" if pace is None else f"{timedelta(seconds=round(pace * (self._steps - done)))} left",
        ]
        text = "  ".join(filter(None, parts))
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, description=text)
        elif (
            is_whole and done % max(1, self._steps // _PLAIN_LINES) == 0
        ) or now - self._last_line > _PLAIN_SECONDS:
            self._last_line = now
            say(text)

    def _say(self, text: str, style: str | None = None) -> None:
        if self._bar:
            self._bar.console.out(printable(text, 4000), style=style, highlight=False)
        else:
            say(text)


def _start_bar(steps: int) -> "Bar":
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn
    from rich.progress import Progress as Bar

    columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
    bar = Bar(*columns, console=Console(file=sys.stderr), refresh_per_second=5)
    bar.add_task("", total=steps)
    bar.start()
    return bar


def _score(scores: Record) -> str:
    forms = {"accuracy": "accuracy {:.1%}", "rmse": "RMSE {:.4g}", "loss": "loss {:.4g}"}
    found = ((form, scores.get(f"test_{name}")) for name, form in forms.items())
    return next((f"test {form.format(value)}" for form, value in found if value is not None), "")


def summary(result: Result) -> str:
    score = _score(vars(result))
    pace = f"{counted(result.steps, 'step')}, {result.seconds_per_step * 1000:.1f} ms each"
    costs = {
        "local computation": result.local_computations,
        "tournament symbol": result.tournament_symbols,
        "stand-in": result.stand_ins,
        "check response": result.check_responses,
        "spot check": result.spot_checks,
    }
    rows = {
        "trained": listed(filter(None, [pace, score])),
        "convicted": some_workers(result.convicted) if result.convicted else "nobody",
        "extra work": listed(counted(number, noun) for noun, number in costs.items()),
        "model_sha256": result.model_sha256,
        "log head": result.log_head,
        "run folder": printable(result.run_dir, 4000),
    }
    return "\n".join(f"{name:<13} {value}" for name, value in rows.items())
