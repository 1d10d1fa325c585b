"""What a run has settled so far. The log is its source of truth, also past the last checkpoint."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..coding.code import Code
from ..errors import InputError
from ..text import printable, some_workers
from .folder import LOG, RunFolder
from .log import BrokenLogError, LogReader, Record
from .members import Members

COSTS = ("local_computations", "tournament_symbols", "stand_ins")
_DIGEST_BYTES = 16


class StepDigests:
    """A vector's digest for each step so far, in 16 bytes each."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def is_next(self, step: int) -> bool:
        return _DIGEST_BYTES * step == len(self._bytes)

    def append(self, digest: str) -> None:
        self._bytes += bytes.fromhex(digest)

    def of(self, step: int) -> str:
        """Empty for a step that is still to come."""
        return self._bytes[_DIGEST_BYTES * step : _DIGEST_BYTES * (step + 1)].hex()


@dataclass
class SpotCheckTally:
    count: int = 0
    failure: Record | None = None
    _passed: set[int] = field(default_factory=set)

    def add(self, record: Record) -> None:
        self.count += 1
        if record["passed"]:
            self._passed.add(record["step"])
        else:
            self.failure = record

    def doubt(self) -> str | None:
        """What a failed check means for the model."""
        if not self.failure:
            return None
        failed, liars = self.failure["step"], some_workers(self.failure["wrong"])
        earlier = [step for step in self._passed if step < failed]
        first = max(earlier, default=-1) + 1
        text = (
            f"The model is in doubt from step {first} on: in step {failed}, a spot check showed "
            f"that {liars} had passed off a false gradient."
        )
        if len(earlier) < first:
            text += (
                f" Step {first - 1} passed its check. If they lie only at times, earlier steps may "
                "be spoilt too, which `bgc audit --replay` shows."
            )
        return text


@dataclass
class History:
    header: Record | None = None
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
    checkpoints: set[str] = field(default_factory=set)
    """Their digests."""
    spot_checks: SpotCheckTally = field(default_factory=SpotCheckTally)
    _gradients: StepDigests = field(default_factory=StepDigests)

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

    def contradicts(self, step: int, gradient: str) -> bool:
        """Whether this step was logged before, with another digest."""
        return self._gradients.of(step) not in ("", gradient)

    def add(self, record: Record) -> None:
        self.members.add(record)
        match record["event"]:
            case "run_started":
                self.header, self.layout = record, record["model"]
            case "layout":
                self.layout = record
            case "resumed" if "steps" in record and self.header:
                settings = self.header["settings"] | {"steps": record["steps"]}
                self.header, self.finished = self.header | {"settings": settings}, None
            case "assignment":
                self.assignment = record
            case "conviction" | "barred":
                self.convicted.add(record["worker"])
            case "attempt":
                self.costs.update({name: record[name] for name in COSTS})
            case "spot_check":
                self.spot_checks.add(record)
            case "checkpoint":
                self.checkpoints.add(record["sha256"])
            case "step":
                if self._gradients.is_next(record["step"]):
                    self._gradients.append(record["gradient"])
                self.steps = max(self.steps, record["step"] + 1)
                self.last_seconds, self.last_loss = record["seconds"], record["loss"]
                self.costs.update({name: record[name] for name in COSTS})
            case "run_finished":
                self.finished = record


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
