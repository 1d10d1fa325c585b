"""What a run has settled so far. The log is its source of truth, also past the last checkpoint."""

from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..coding.code import Code
from ..errors import InputError
from ..text import printable
from .doubt import ModelDoubt, Reliance
from .folder import LOG, RunFolder
from .log import BrokenLogError, LogReader, Record
from .members import Members
from .own_runs import recall

COSTS = ("local_computations", "tournament_symbols", "stand_ins")
FIRST_STEPS = 3
"""Enough for the gradients to show the optimiser's settings as well as the loss."""
IN_DOUBT = "in-doubt"
"""The kind of notice that tells of a doubt about the model."""
_DIGEST_BYTES = 16
_WARNINGS_KEPT = 100


class StepDigests:
    """A vector's digest for each step so far, in 16 bytes each."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def is_next(self, step: int) -> bool:
        return _DIGEST_BYTES * step == len(self._bytes)

    def append(self, digest: str) -> None:
        self._bytes += bytes.fromhex(digest)

    def forget_from(self, step: int) -> None:
        del self._bytes[_DIGEST_BYTES * step :]

    def of(self, step: int) -> str:
        """Empty for a step that is still to come."""
        return self._bytes[_DIGEST_BYTES * step : _DIGEST_BYTES * (step + 1)].hex()


@dataclass
class History:
    header: Record | None = None
    """With the changes that each resume has made."""
    head: str = ""
    assignment: Record | None = None
    layout: Record | None = None
    """The `dimension` and `blocks` of the vector in the latest step."""
    finished: Record | None = None
    convicted: set[int] = field(default_factory=set)
    members: Members = field(default_factory=Members)
    costs: Counter[str] = field(default_factory=Counter)
    steps: int = 0
    """How far any attempt has come."""
    last_seconds: float = 0.0
    last_loss: float | None = None
    latest_steps: deque[Record] = field(default_factory=lambda: deque(maxlen=51))
    first_losses: dict[int, float | None] = field(default_factory=dict)
    checkpoints: dict[str, int | None] = field(default_factory=dict)
    """By its digest, the step of each. None if the run has since gone back to an earlier one."""
    spot_checks: int = 0
    check_responses: int = 0
    warnings: dict[str, str] = field(default_factory=dict)
    """The kind of each, by its text."""
    reliance: Reliance = field(init=False)
    _gradients: StepDigests = field(default_factory=StepDigests)
    _comparable_from: int = 0
    """Earlier steps were computed by another version of the arithmetic."""
    _is_checked: bool = False
    """Whether the attempt that is under way has passed a spot check."""
    _model_steps: int = 0
    """Those of the latest saved model."""
    _discarded_model: ModelDoubt | None = None

    @property
    def doubt(self) -> ModelDoubt | None:
        """About the steps so far, unless this user has replayed them."""
        doubt = self.reliance.doubt if self.header else None
        return None if doubt and recall(self.head).get("replayed") else doubt

    @property
    def model_doubt(self) -> ModelDoubt | None:
        """About the saved model, which may be older than the latest step."""
        doubt = self.doubt
        return doubt if doubt and doubt.step < self._model_steps else self._discarded_model

    @property
    def workers(self) -> range:
        """The numbers so far. Some may still be waiting for an invited machine."""
        settings = self.header["settings"] if self.header else {"single": True}
        return range(
            0 if settings["single"] else max(settings["workers"], len(self.members.everyone))
        )

    @property
    def is_keyed(self) -> bool:
        """Whether its workers have keys of their own, so that more can be invited."""
        return self.header is not None and self.header["keys"] is not None

    @property
    def present(self) -> range:
        """The numbers that stand for a worker."""
        return range(len(self.members.everyone)) if self.is_keyed else self.workers

    @property
    def gone(self) -> set[int]:
        """For good."""
        return self.convicted | self.members.dismissed

    def is_overrun(self, workers: Collection[int]) -> bool:
        """Whether more of these are convicted than the run tolerates."""
        assert self.header
        return bool(len(self.convicted.intersection(workers)) > self.header["settings"]["tolerate"])

    def contradicts(self, step: int, gradient: str) -> bool:
        """Whether this step was logged before, with another digest."""
        return step >= self._comparable_from and self._gradients.of(step) not in ("", gradient)

    def add(self, record: Record) -> None:
        self.members.add(record)
        self.head = record["hash"]
        match record["event"]:
            case "run_started":
                self.header, self.layout = record, record["model"]
                self.reliance = Reliance(record)
            case "layout":
                self.layout = record
            case "resumed":
                self._resume(record)
            case "assignment":
                self.assignment, self.reliance.pools = record, recorded_code(record).pools
            case "conviction" | "barred":
                self.convicted.add(record["worker"])
                self.reliance.review(self.convicted)
            case "doubted":
                self.reliance.doubt = ModelDoubt(0, record["text"])
            case "spot_check":
                self.spot_checks += 1
                self._is_checked = record["passed"]
                if not record["passed"]:
                    self.reliance.fail_a_check(record["step"])
            case "checkpoint":
                self.checkpoints[record["sha256"]] = record["step"]
            case "notice" if record["is_warning"] and len(self.warnings) < _WARNINGS_KEPT:
                self.warnings[record["text"]] = record["kind"]
            case "step" | "attempt":
                self._end_attempt(record)
            case "step_abandoned":
                self._is_checked = False
            case "run_finished":
                self.finished, self._model_steps = record, record["steps"]
                self._discarded_model = None

    def _end_attempt(self, record: Record) -> None:
        step, is_new = record["step"], self._gradients.is_next(record["step"])
        self.costs.update({name: record[name] for name in COSTS})
        self.check_responses += "check" in record
        if is_new and record.get("responses") and not self._is_checked:
            self.reliance.rely(step, set(map(int, record["responses"])), self.convicted)
        self._is_checked = False
        if record["event"] == "step":
            if is_new:
                self._gradients.append(record["gradient"])
            if step < FIRST_STEPS:
                self.first_losses[step] = record["loss"]
            self.steps = max(self.steps, step + 1)
            self.last_seconds, self.last_loss = record["seconds"], record["loss"]
            self.latest_steps.append(record)

    def _resume(self, record: Record) -> None:
        assert self.header
        self.header = self.header | {
            "settings": self.header["settings"] | {"steps": record["steps"]},
            "operation": self.header["operation"] | record["operation"],
        }
        self.finished, self._is_checked = None, False
        self.latest_steps.clear()
        if "sound" in record:
            self._keep_only(record["sound"])
        if "arithmetic" in record:
            self.header |= {name: record[name] for name in ("arithmetic", "model")}
            self.layout, self._comparable_from = record["model"], self.steps

    def _keep_only(self, sound: int) -> None:
        """So many steps, which settles the doubt. If that is all of them, a replay has done so."""
        if sound < self._model_steps:
            self._discarded_model = self.reliance.doubt
        self.reliance.forget_from(sound if sound < self.steps else 0)
        self._gradients.forget_from(sound)
        self.steps, self._comparable_from = sound, min(sound, self._comparable_from)
        self.warnings = {text: kind for text, kind in self.warnings.items() if kind != IN_DOUBT}
        for digest, step in self.checkpoints.items():
            if step and step > sound:
                self.checkpoints[digest] = None


def describe_code(code: Code) -> Record:
    rows = [(row.astype(np.uint8) + ord("0")).tobytes().decode() for row in code.matrix]
    return {"workers": code.workers, "matrix": rows, "scale": code.scale}


def recorded_code(assignment: Record) -> Code:
    rows = [np.frombuffer(row.encode(), dtype=np.uint8) == ord("1") for row in assignment["matrix"]]
    return Code(np.array(rows), assignment["workers"])


def read_history(folder: RunFolder, purpose: str = "resume") -> tuple[History, LogReader]:
    history, reader = History(), LogReader(folder.path / LOG)
    try:
        for record in reader:
            history.add(record)
    except BrokenLogError as error:
        raise InputError(
            f"cannot {purpose} {printable(folder.path)}: {error}. Restore the log, or start a new "
            "run."
        ) from error
    if history.header is None:
        raise InputError(
            f"the run in {printable(folder.path)} never began. Empty the folder and start it again."
        )
    return history, reader
