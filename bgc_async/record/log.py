"""audit.jsonl: structlog JSON lines, each chained to all before it by a hash.

A line's `hash` is the SHA-256 of the previous line's hash followed by the line's other fields as
canonical JSON. It depends on values and not on their spelling, so a log survives `jq -c`.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import BgcError

LOG_FORMAT = 3
Record = dict[str, Any]

_LINE_LIMIT = 1 << 28
_EXACT = 2**53


class BrokenLogError(BgcError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line} of audit.jsonl: {problem}")
        self.line, self.problem = line, problem


def logged_loss(loss: float) -> float:
    return float(f"{loss:.6g}")


def plain(value: Any) -> Any:
    """A value as any JSON tool would give it back: text keys, lists, and 1 for 1.0."""
    if type(value) is int:
        return value if -_EXACT <= value <= _EXACT else float(value)
    if isinstance(value, dict):
        return {str(k): v if type(v) is str else plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, float) and value.is_integer() and abs(value) <= _EXACT:
        return int(value)
    return value


def chain(head: str, body: Record) -> str:
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256((head + canonical).encode()).hexdigest()


class LogWriter:
    """Appends to an unbuffered file, so that a line is with the kernel once it is written."""

    def __init__(self, file: BinaryIO, head: str = "") -> None:
        import structlog  # Workers import this module for its constants.

        self._file, self.head = file, head
        self._is_torn = False
        self._logger = structlog.wrap_logger(
            self,
            processors=[
                structlog.processors.TimeStamper(fmt="iso", utc=True, key="time"),
                self._link,
                structlog.processors.JSONRenderer(separators=(",", ":")),
            ],
            wrapper_class=structlog.BoundLogger,
            context_class=dict,
        ).bind()

    def write(self, event: str, **fields: object) -> Record:
        self._logger.info(event, **fields)
        return self._latest

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def _link(self, _logger: object, _method: str, fields: MutableMapping[str, Any]) -> Record:
        body: Record = plain({"event": fields.pop("event"), **fields})
        self._latest = body | {"hash": chain(self.head, body)}
        return self._latest

    def info(self, line: str) -> None:
        """structlog's sink. Nothing follows a line that a full disk has torn."""
        if not self._is_torn:
            self._is_torn, rest = True, f"{line}\n".encode()
            while rest:
                rest = rest[self._file.write(rest) :]
            self._is_torn, self.head = False, self._latest["hash"]


class LogReader:
    """Streams a log's records and checks their chain. An unfinished last line is left out."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.line = self.size = 0
        """The number of whole lines so far, and their bytes."""
        self.head = ""
        self.is_torn = False

    def __iter__(self) -> Iterator[Record]:
        with self._path.open("rb") as file:
            while raw := file.readline(_LINE_LIMIT):
                if not raw.strip():
                    self.line, self.size = self.line + 1, self.size + len(raw)
                    continue
                try:
                    record = self._verified(raw)
                except BrokenLogError:
                    self.is_torn = not raw.endswith(b"\n") and len(raw) < _LINE_LIMIT
                    if self.is_torn:
                        return
                    raise
                self.line, self.size, self.head = (
                    self.line + 1,
                    self.size + len(raw),
                    record["hash"],
                )
                yield record

    def _verified(self, raw: bytes) -> Record:
        line = self.line + 1
        try:
            record: Record = json.loads(raw, object_pairs_hook=_without_repeats)
            body: Record = plain({key: value for key, value in record.items() if key != "hash"})
            kind, expected = record["event"], chain(self.head, body)
        except (ValueError, KeyError, AttributeError, RecursionError, OverflowError):
            raise BrokenLogError(line, "it is not a JSON event") from None
        if type(version := body.get("format")) is int and version > LOG_FORMAT:
            raise BrokenLogError(
                line,
                f"the log has format {version}, and this release reads up to {LOG_FORMAT}. "
                "Upgrade bgc-async",
            )
        if record.get("hash") != expected:
            raise BrokenLogError(
                line, "the hash chain breaks here: this line was changed, moved, or follows a gap"
            )
        if bool(self.head) == (kind == "run_started"):
            raise BrokenLogError(line, "a log opens with its only run_started event")
        return body | {"hash": expected}


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) != len(pairs):
        raise ValueError("a key is repeated")
    return record
