"""audit.jsonl: structlog JSON lines, each chained to all before it by a hash.

Each line has `event`, `time` and `hash`, and those within a step have `step`. `hash` is the SHA-256
of the previous line's hash, empty for the first, followed by the line's other fields as JSON with
sorted keys, no spaces, ASCII escapes, and whole numbers written without a fraction. So a log
survives `jq -c`. Field elements are decimal strings, because JSON tools round numbers above 2^53.
Digests of vectors are 128 bits of BLAKE3. The events, with their fields:

- `run_started`: `format`, `version`, `modulus`, `settings`, `data_options`, `sources`, `operation`,
  `keys` (those in `--authorized`, by name), `main_key` (public), `own_loop`; `data` (its `sha256`
  and sizes); `arithmetic` (its version); `model` (its `spec`, `dimension`, digests of its first
  values, and `blocks`: the name, shape and fixed-point scale of each run of coordinates).
- `assignment`: `workers`, `matrix` (a string of 0 and 1 for each), `scale` (L); if balanced, the
  `slowness` that each worker was measured at.
- `round`: `unidentified` (s_t); the groups, each `common` and one of `others`; `agreed`.
- `layout`: the `dimension` and `blocks` from here on, when a scale or what is trained has changed.
  Under `protect` each step has its own, which is logged only before its `evidence`.
- `evidence`: opens a disputed step: which `copy` of its file this is; digests of its `parameters`,
  and of any `inputs` and `constants`; its units as runs of `shares` (`[share, count]`).
- `dispute`: `coordinate`, `pool`, the two `groups`, the players' initial `symbols`, and the groups'
  `totals`.
- `match`: the node `start` to `stop`; the `symbols` sent for `start` to `middle`, and those
  `stood_in` for; the groups' `totals` for that half; `descend`.
- `abandoned`: a match cut short by a conviction: `start`, `middle`, the `symbols` that came.
- `leaf`: `unit`, and each player's deduced `claims`.
- `vote`: `unit`, and the other holders' `symbols`.
- `local_computation`: `unit`, `coordinate`, `value`.
- `correction`: the decoder's `coordinate`, all `symbols` there, and who is `wrong`.
- `conviction`: `worker`, and any `name` of its invitation;
  `reason`: `computation`, `non-holder`, `vote`, `decoder`, `stand-in`,
  `digest`, `spot-check` or `malformed`; where they apply `unit`, `training_unit`, `row`,
  `coordinate`, `claimed`, `expected`, `detail`, `digest`. It is on disk before the worker is told.
- `proof`: follows the conviction of a `worker` that signed its lie: the proof's `sha256`, the
  `signing_key`, and how many `samples` the proof shows.
- `step`: `units`, `loss`, the `gradient`'s digest; `decoded`: `groups`, `decoder`, `alone` or
  `single`; digests of `responses`; the `senders` whose stripes came, and each worker's `uploads` in
  bytes; who was `absent` (stood in for) or `late` (not needed); the convicted worker whose response
  was computed as a `check`, if any; `local_computations` (of which `vote_checks`
  confirmed a vote), `tournament_symbols`, `stand_ins`;
  `bytes_in`, `bytes_out`; `seconds`, and of those `seconds_waiting`, `seconds_in_matches`,
  `seconds_computing`; `seconds_at_workers`, the median of their own word.
- `attempt`: as `step`, for one that must be computed again; `reason`: `scale`, `state` that the
  module newly carries, or a new `weighing` of the loss.
- `spot_check`: whether it `passed`. If not, the `evidence` and the convictions follow, and no
  further step until the run is resumed.
- `invitation`: its public half as `invitation`, when it `expires`, and any `name`.
- `enrolled`: the new `worker`, its `host` by its own word, its `name` (the invitation's, or else
  the host's), its `key` and `signing_key`, and the `invitation` that it used.
- `revoked`: an unused `invitation` that no longer works.
- `dismissed`: a `worker` that was let go with no accusation.
- `barred`: a `worker` that was convicted before a restart, in another log.
- `doubted`: the `text` of a doubt about the model from before a restart, in another log.
- `step_abandoned`: the step failed or was cancelled. Its convictions stand.
- `checkpoint`: the `step` that it resumes from, and the `sha256` of its arrays.
- `evaluation`: `test_accuracy`, `test_rmse` and perhaps `test_loss`, on up to 2,000 test samples.
- `notice`: `kind` (such as `joined`, `left`, `late`, `error`, `incompatible`, `model`, `advice`,
  `check`, `unchecked`), `worker`, `count`, `is_warning`, `text`.
- `run_stopped`: `reason`: `interrupted`, `diverged`, `too-many-faults` or `error`; `text`.
- `resumed`: the `step` from which the run goes on; its `steps`, `operation` and `format` from here
  on. Steps since the checkpoint appear again. If the model was in doubt, how many steps are kept as
  `sound`. If the version of the `arithmetic` changes, that and the `model`.
- `run_finished`: the result's fields, and `model_file_sha256` over every array of `model.npz`.
  Under `protect`, the digest of each of the final `weights`, `weights_sha256` over those, and the
  names of the `trained` ones.
"""

import hashlib
import importlib
import json
import math
import os
import random
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from ..errors import BgcError
from ..host.files import WriteError, writing
from .migrations import LogMigration

LOG_FORMAT = 4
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


@cache
def _structlog() -> ModuleType:
    """Workers import this module for its constants, and need no structlog."""
    # It imports rich, which would take a number from the generator of the user's script.
    state = random.getstate()
    importlib.import_module("rich.style")
    random.setstate(state)
    return importlib.import_module("structlog")


class LogWriter:
    """Never drops a line. What the disk will not take waits in memory for the next attempt.

    `write` does not raise for that, so that a full disk cannot keep a verdict from being reached.
    Call `flush` or `sync` before acting on what was written.
    """

    def __init__(self, file: BinaryIO, path: Path, head: str = "") -> None:
        structlog = _structlog()
        self._file, self._path, self.head = file, path, head
        self._size = os.fstat(file.fileno()).st_size
        is_unended = self._size and os.pread(file.fileno(), 1, self._size - 1) != b"\n"
        self._unwritten = b"\n" if is_unended else b""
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

    def flush(self) -> None:
        """Raises unless the kernel has every line."""
        while rest := self._unwritten:
            with writing(self._path):
                done = os.pwrite(self._file.fileno(), rest, self._size)
            self._size, self._unwritten = self._size + done, rest[done:]

    def sync(self) -> None:
        """Raises unless the disk has every line."""
        self.flush()
        with writing(self._path):
            os.fsync(self._file.fileno())

    def _link(self, _logger: object, _method: str, fields: MutableMapping[str, Any]) -> Record:
        body: Record = plain({"event": fields.pop("event"), **fields})
        self._latest = body | {"hash": chain(self.head, body)}
        return self._latest

    def info(self, line: str) -> None:
        """structlog's sink."""
        self._unwritten, self.head = self._unwritten + f"{line}\n".encode(), self._latest["hash"]
        with suppress(WriteError):
            self.flush()


class LogReader:
    """Streams a log's records in today's form, and checks their chain.

    An unfinished last line is left out.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.line = self.size = 0
        """The number of whole lines so far, and their bytes."""
        self.head = ""
        self.is_torn = False

    def __iter__(self) -> Iterator[Record]:
        migrate = LogMigration()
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
                try:
                    records = list(migrate(record))
                except (LookupError, TypeError, AttributeError):
                    raise BrokenLogError(self.line, "it is not of its documented form") from None
                yield from records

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
