"""What the report shows, gathered from the log in memory that does not grow with its steps."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ...coding.assignments import MAX_WORKERS
from ...coding.code import Code
from ...coding.field import MODULUS, signed
from ...main_node.job.settings import Settings
from ...proofs.explain import Wording, name_coordinate
from ...samples import Array
from ...store.history import IN_DOUBT, recorded_code
from ...store.log import Record

STATES = ("answered", "late", "stood in for", "not assigned", "dismissed", "convicted")
ANSWERED, LATE, STOOD_IN, UNASSIGNED, DISMISSED, CONVICTED = range(len(STATES))
METRICS = {"test_accuracy": "Test accuracy", "test_rmse": "Test RMSE", "test_loss": "Test loss"}
COLUMNS = 512
"""Steps are folded into at most this many columns."""
_MOST_TOURNAMENTS, _MOST_WARNINGS = 100, 30


@dataclass(frozen=True)
class Node:
    start: int
    stop: int
    claims: tuple[str, ...]
    is_on_path: bool


@dataclass
class Tournament:
    step: int
    parameter: str
    scale: float
    wording: Wording
    groups: list[list[int]]
    levels: list[list[Node]] = field(default_factory=list)
    totals: list[int] = field(default_factory=list)
    """Both groups' claims for the node that was reached last."""
    ending: str = "The log ends before the verdict."
    convicted: list[int] = field(default_factory=list)

    def node(self, start: int, stop: int, totals: list[int], is_on_path: bool = True) -> Node:
        values = self.wording.values(totals, self.scale, units=stop - start, least=5)
        if is_on_path:
            self.totals = totals
        return Node(start, stop, tuple(values), is_on_path)


class Summary:
    def __init__(self) -> None:
        self.code: Code | None = None
        self.first_code: Code | None = None
        self.names: list[str] = []
        self.states: Array = np.zeros((0, COLUMNS), dtype=np.uint8)
        self.steps = self.reassignments = self.resumes = 0
        self.width = 1
        """Steps to a column."""
        self.losses = np.zeros((2, COLUMNS))
        """Sums and counts."""
        self.evaluations: dict[int, float] = {}
        self.metric = ""
        self.seconds: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.tournaments: list[Tournament] = []
        self.warnings: list[Record] = []
        self.stop: Record | None = None
        self._convicted: set[int] = set()
        self._dismissed: set[int] = set()
        self._tournament: Tournament | None = None

    def add(self, record: Record) -> None:
        match record["event"]:
            case "run_started":
                self._start(record)
            case "assignment":
                self.code = recorded_code(record)
                self.reassignments += self.first_code is not None
                self.first_code = self.first_code or self.code
            case "enrolled":
                self.names.append(record["name"])
                if len(self.states) < len(self.names) <= MAX_WORKERS:
                    before = np.arange(COLUMNS) < -(-self.steps // self.width)
                    self.states = np.vstack([self.states, np.uint8(UNASSIGNED) * before])
            case "dismissed":
                self._dismissed.add(record["worker"])
            case "layout":
                self._layout = record
            case "step":
                self._add_step(record)
            case "evaluation" | "run_finished":
                for metric in (name for name in METRICS if record.get(name) is not None):
                    self.metric, self.evaluations[self.steps] = metric, float(record[metric])
            case "notice" if record["kind"] == IN_DOUBT:
                pass  # The audit says whether it still holds.
            case "notice" if record["is_warning"] and len(self.warnings) < _MOST_WARNINGS:
                self.warnings.append({"step": record["step"], "text": record["text"]})
            case "run_stopped":
                self.stop = {"reason": record["reason"], "text": record["text"]}
            case "resumed":
                self.stop, self.resumes = None, self.resumes + 1
        self._follow_tournament(record)

    def _start(self, header: Record) -> None:
        self.header, self.settings = header, Settings(**header["settings"])
        self._layout = header["model"]
        self.names = list(header["keys"] or ())
        self.states = np.zeros((min(self.settings.workers, MAX_WORKERS), COLUMNS), dtype=np.uint8)

    def _add_step(self, record: Record) -> None:
        while record["step"] >= COLUMNS * self.width:
            self.width *= 2
            folded = self.losses.reshape(2, -1, 2).sum(axis=2)
            self.losses = np.hstack([folded, np.zeros_like(folded)])
            folded = self.states.reshape(len(self.states), -1, 2).max(axis=2)
            self.states = np.hstack([folded, np.zeros_like(folded)])
        column, self.steps = record["step"] // self.width, max(self.steps, record["step"] + 1)
        if record["loss"] is not None:
            self.losses[:, column] += (float(record["loss"]), 1)
        if self.code is None or record["decoded"] == "single":
            self.seconds["computing at the main node"] += record["seconds"]
            return
        states = np.full(len(self.states), UNASSIGNED, dtype=np.uint8)
        states[list(self.code.workers)] = ANSWERED
        states[record["late"]], states[record["absent"]] = LATE, STOOD_IN
        states[list(self._dismissed - set(map(int, record["responses"])))] = DISMISSED
        states[list(self._convicted)] = CONVICTED
        np.maximum(self.states[:, column], states, out=self.states[:, column])
        parts = {
            "waiting for workers": record["seconds_waiting"],
            "tournament matches": record["seconds_in_matches"],
            "computing at the main node": record["seconds_computing"],
        }
        parts["checking, decoding and logging"] = max(0, record["seconds"] - sum(parts.values()))
        self.seconds.update(parts)
        self.bytes.update({"out": int(record["bytes_out"]), "in": int(record["bytes_in"])})

    def _follow_tournament(self, record: Record) -> None:
        kind, current = record["event"], self._tournament
        if kind in ("conviction", "barred"):
            self._convicted.add(record["worker"])
        if kind == "evidence":
            self._units = sum(count for _, count in record["shares"])
        elif kind == "dispute" and len(self.tournaments) < _MOST_TOURNAMENTS:
            name, scale = name_coordinate(self._layout, record["coordinate"])
            wording = Wording(self.header["model"]["spec"])
            new = self._tournament = Tournament(
                record["step"], name, scale, wording, record["groups"]
            )
            new.levels.append([new.node(0, self._units, [int(t) for t in record["totals"]])])
            self.tournaments.append(new)
        elif current is None or kind in (
            "round",
            "correction",
            "step",
            "resumed",
            "step_abandoned",
        ):
            self._tournament = None
        elif kind == "match":
            first = [int(total) for total in record["totals"]]
            second = [(a - b) % MODULUS for a, b in zip(current.totals, first, strict=True)]
            start, middle, stop = record["start"], record["middle"], record["stop"]
            is_first = record["descend"] == "first"
            halves = [(start, middle, first, is_first), (middle, stop, second, not is_first)]
            current.levels.append([current.node(*half) for half in halves])
        elif kind == "abandoned":
            current.ending = "A player gave no valid answer, which ended the tournament."
        elif kind in ("leaf", "vote"):
            current.ending = "The claims of the unit's holders settled it, with no computation."
        elif kind == "local_computation":
            value = signed(int(record["value"])) / current.scale
            current.ending = f"The main node computed unit {record['unit']} itself: {value:.6g}."
        elif kind == "conviction":
            current.convicted.append(record["worker"])
