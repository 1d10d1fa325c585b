"""Writes a run's events to its log, and passes them on to whoever watches."""

import logging
import re
from collections import Counter
from collections.abc import Callable

from ..models.encoding import Layout
from ..options import reworded
from ..protocol import events
from ..text import counted, worker_in
from .fleets import FleetFolder
from .history import IN_DOUBT, History
from .log import LogWriter, Record, plain

_ELEMENTS = {"symbols", "stood_in", "totals", "claims", "value", "claimed", "expected"}
_ROUTINE = {"joined", "rebalanced", "data", "advice", "check", "speeds", "islands", "resume"}
_ROUTINE |= {"division"}
_OF_A_WORKER = "error", "invitation"
"""The flags in these kinds of notice are those of a worker's command."""
_ALWAYS_TOLD = 4

logger = logging.getLogger("bgc_async")


def _as_text(value: object) -> str | list[str] | dict[int, str]:
    """Field elements are logged as decimal text, because JSON tools round numbers above 2^53."""
    if isinstance(value, dict):
        return {worker: str(symbol) for worker, symbol in value.items()}
    return [str(symbol) for symbol in value] if isinstance(value, tuple) else str(value)


def log_warnings(record: Record) -> None:
    if record["event"] == "conviction":
        logger.warning("%s is convicted in step %d.", worker_in(record), record["step"])
    elif record["event"] == "proof":
        samples = counted(record["samples"], "sample")
        logger.warning(
            "the proof against worker %d shows %s of the data.", record["worker"], samples
        )
    elif record["event"] == "waiting" or record.get("is_warning") or record.get("kind") == "advice":
        text = record["text"]
        logger.warning("%s", text if record.get("kind") in _OF_A_WORKER else reworded(text))


class Journal:
    def __init__(
        self, log: LogWriter, history: History, watcher: Callable[[Record], None] | None
    ) -> None:
        self.log, self.history, self.show = log, history, watcher or log_warnings
        self.step = 0
        self.fleet: FleetFolder | None = None
        self._blocks: object = None
        self._incidents: Counter[tuple[str, int | None]] = Counter()

    def write(self, event: str, **fields: object) -> Record:
        record = self.log.write(event, **fields)
        self.history.add(record)
        if self.fleet:
            self.fleet.note(record, self.history.members)
        self.show(record)
        return record

    def sync(self) -> None:
        """Raises unless the disk has all that was written."""
        self.log.sync()
        if self.fleet:
            self.fleet.save()

    def write_protocol(self, event: events.Event, **context: object) -> None:
        fields = {
            name: _as_text(value) if name in _ELEMENTS else value
            for name, value in vars(event).items()
            if value is not None
        }
        name = re.sub(r"\B(?=[A-Z])", "_", type(event).__name__).lower()
        self.write(name, step=self.step, **fields, **context)

    def write_layout(self, step: int, layout: Layout) -> None:
        """Unless it is the one that was logged last."""
        blocks, logged = layout.blocks(), self.history.layout
        if blocks != self._blocks and logged and plain(blocks) != logged["blocks"]:
            self.write("layout", step=step, dimension=layout.dimension, blocks=blocks)
        self._blocks = blocks

    def notice(self, kind: str, worker: int | None, text: str) -> None:
        """Repeats thin out to powers of two, so that no peer can fill the log or the terminal."""
        if self.history.finished:
            return
        self._incidents[kind, worker] += 1
        count = self._incidents[kind, worker]
        if (
            kind in (IN_DOUBT, "data", "doubt", "model", "rebalanced", "placement")
            or count <= _ALWAYS_TOLD
            or count.bit_count() == 1
        ):
            is_warning = kind not in _ROUTINE
            facts = {"kind": kind, "worker": worker, "count": count, "is_warning": is_warning}
            self.write("notice", step=self.step, **facts, text=text)

    def notice_once(self, kind: str, text: str) -> None:
        if not self._incidents[kind, None]:
            self.notice(kind, None, text)
