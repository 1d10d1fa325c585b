"""The audit of a run's folder, in one pass over its log."""

import json
import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypedDict

from ..coding.field import MODULUS
from ..digests import arrays_sha256
from ..errors import BgcError, DeviceError, InputError
from ..main_node.job.job import Job, MismatchError
from ..main_node.job.request import UnnamedError
from ..models.definitions import Definition
from ..models.script import with_arguments
from ..models.specs import CALLS, arithmetic_of
from ..options import naming_keywords
from ..proofs.checking import Proof
from ..proofs.explain import BY_DIGEST, Wording, explain
from ..proofs.files import UnprovenError, describe_proof, proof_name, read_proof
from ..proofs.verify import distrusting
from ..store.folder import LOG, MODEL, RESULT, RunFolder, section
from ..store.history import COSTS, History
from ..store.log import BrokenLogError, LogReader, Record, plain
from ..store.migrations import origin
from ..store.own_runs import remember
from ..text import counted, describe, printable
from .algebra import LoggedCode, UnsoundError, require
from .membership import (
    MEMBERSHIP_EVENTS,
    check_change,
    check_name,
    check_reassignment,
    check_signer,
)
from .recompute import Recomputer, Sources
from .rederive import ENDINGS, EVENTS, StepAudit
from .replay import Replay

_MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)
_RESULT_FIELDS = {
    *("model_sha256", "steps", "test_accuracy", "test_rmse", "convicted", *COSTS),
    *("seconds_per_step", "warnings", "log_head"),
}
_UNREADABLE = "its data or its model could not be loaded as they were then."
BASIS = {
    "attested": "on the main node's word",
    "log": "re-derived from the log",
    "data": "recomputed from the data",
}


class Finding(TypedDict):
    worker: int
    step: int
    reason: str
    line: int
    basis: str
    sentence: str
    proof: str | None
    """Within the run's folder."""
    signed: bool
    samples: int
    """How many the proof shows."""


@dataclass
class AuditReport:
    """The result of `audit_run`. See that function for an example."""

    valid: bool = True
    """The verdict: whether every check passed."""
    finished: bool = False
    """False for a run that was interrupted, or is still under way."""
    line: int | None = None
    """The first bad line, counted from 1."""
    problem: str | None = None
    """What is wrong, if the run is not valid."""
    steps: int = 0
    """The steps that the log holds."""
    unchecked_steps: int = 0
    """The steps in which no response was compared with another."""
    tournaments: int = 0
    """The number of tournaments."""
    replayed: bool = False
    """Whether training was repeated and compared."""
    head: str = ""
    """The log's last hash."""
    convicted: list[int] = field(default_factory=list)
    """The workers that were shown to be faulty."""
    convictions: list[Finding] = field(default_factory=list)
    """The evidence against each convicted worker."""
    disputed_steps: list[dict[str, int]] = field(default_factory=list)
    """For each disputed step, the work that it took and the paper's bounds on that work."""
    notes: list[str] = field(default_factory=list)
    """What else the reader should know, such as checks that had to be left out."""
    spot_checks: int = 0
    """Steps that the main node computed again."""
    doubt: str | None = None
    """Why the model may be wrong, if more than s workers lied. A replay that passes settles it."""
    dismissed: list[int] = field(default_factory=list)
    """The workers that were let go with no accusation."""
    changes: list[str] = field(default_factory=list)
    """A sentence for each worker that joined by invitation, or was dismissed."""

    def describe(self) -> list[str]:
        """The lines that `bgc audit` prints."""
        if not self.valid:
            return [f"FAILED at line {self.line} of {LOG}: {self.problem}."]
        state = "VALID" if self.finished else "VALID, but unfinished"
        replay = " The replay gave the same gradient in every step." if self.replayed else ""
        steps, doubt = counted(self.steps, "step"), f" {self.doubt}" if self.doubt else ""
        checks = f"The main node made {counted(self.spot_checks, 'spot check')}."
        if self.unchecked_steps:
            steps += f" ({self.unchecked_steps:,} unchecked, where a lie would have passed)"
        return [
            f"{state}: {steps}, {counted(self.tournaments, 'tournament')}, "
            f"{len(self.convicted)} convicted.{replay}{doubt}",
            *(
                f"{c['sentence']} (Line {c['line']}, {BASIS[c['basis']]}.) "
                + (
                    f"Signed. {describe_proof(c['worker'], c['samples'])}"
                    if c["signed"]
                    else "Not signed."
                )
                for c in self.convictions
            ),
            *self.changes,
            *([checks] if self.spot_checks else []),
            *self.notes,
            f"log head: {self.head}",
        ]


@naming_keywords
def audit_run(
    run: str | os.PathLike[str],
    *,
    expect: str | None = None,
    replay: bool = False,
    data: object = None,
    test_data: object = None,
    model: Definition | None = None,
    arguments: Sequence[str] | None = None,
    collate_fn: Callable[[list[Any]], object] | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> AuditReport:
    """Check a run's folder, as `bgc audit` does. If a check fails, the report is not `valid`.

    Args:
        run: The run's folder.
        expect: The `log_head` that training returned. The log must end with this hash.
        replay: Also train again in this process, and compare every step.
        data: The training data. It is needed if the file has moved, or if you did not start the run
            on this machine.
        test_data: The same for the test data.
        model: Your own model, factory or training script, which is needed to recompute its
            convictions. Without it, the model's code runs only in a replay of a run that you
            started on this machine.
        arguments: The training script's command-line arguments.
        collate_fn: The function that the run used, if it had one.
        weights: For a run under `protect`, a saved file or folder that must hold its final weights.

    Examples:
        >>> result = bgc_async.train(steps=5, workers=3, tolerate=1, attacks={0: "nudge"})
        >>> report = bgc_async.audit_run(result.run_dir, expect=result.log_head, replay=True)
        >>> report.valid, report.convicted
        (True, [0])
    """
    sources = Sources(data, test_data, with_arguments(model, arguments), collate_fn)
    auditor = Auditor(RunFolder.existing(run), replay, sources)
    if (report := auditor.run(expect)).valid and weights is not None:
        auditor.compare_weights(Path(weights).expanduser())
    return report


class Auditor:
    def __init__(
        self,
        folder: RunFolder,
        replay: bool = False,
        sources: Sources = Sources(),  # noqa: B008
    ) -> None:
        self._folder, self._wants_replay, self._sources = folder, replay, sources
        self._reader = LogReader(folder.path / LOG)
        self.history, self._report = History(), AuditReport()
        self._convicted: set[int] = set()
        self._unchecked: set[int] = set()
        self._next_step = 0
        self._is_stopped = False
        self._step: StepAudit | None = None
        self._code: LoggedCode | None = None
        self._replay: Replay | None = None
        self._difference: tuple[int, BrokenLogError] | None = None
        """The first step in which the replay differed, unless the run has since redone it."""
        self._charges: dict[int, tuple[Record, Finding]] = {}
        """The convictions that have no proof so far."""
        self._settings: Record
        self._recomputer: Recomputer
        self._processes = ExitStack()

    def run(
        self, expect: str | None = None, watch: Callable[[Record], None] | None = None
    ) -> AuditReport:
        """`watch` is shown each record that has passed."""
        report, reader = self._report, self._reader
        try:
            with self._processes:
                for record in reader:
                    self._guarded(record, watch)
                self._check_ending(expect)
        except BrokenLogError as error:
            report.valid, report.line, report.problem = False, error.line, error.problem
        report.steps, report.head = self.history.steps, reader.head
        report.finished = bool(self.history.finished)
        report.convicted = sorted(self.history.convicted)
        report.dismissed = sorted(self.history.members.dismissed)
        report.unchecked_steps = len(self._unchecked)
        report.spot_checks = self.history.spot_checks
        report.replayed = report.valid and self._replay is not None
        if report.replayed and self.history.doubt:
            remember(reader.head, {"replayed": True})
        elif doubt := self.history.doubt or self.history.model_doubt:
            report.doubt = doubt.text
        if self.history.header:
            report.notes += self._recomputer.notes
        if reader.is_torn:
            report.notes.append("The last line is incomplete, as after a crash, and was left out.")
        return report

    def compare_weights(self, path: Path) -> None:
        from ..models.pytorch.weights import difference

        report, finished, name = self._report, self.history.finished or {}, printable(path)
        if "weights" not in finished:
            raise InputError(
                "only a run under protect() that has finished logs its final weights. Leave out "
                "--weights: the model.npz of any other run is checked anyway."
            )
        if found := difference(finished, path):
            report.valid, report.line, report.problem = False, self._reader.line, f"{name} {found}"
        else:
            report.notes.append(f"{name} holds the weights with which the run ended.")

    def _guarded(self, record: Record, watch: Callable[[Record], None] | None) -> None:
        try:
            self._check(record)
            self._compare_with_replay(record)
            if watch:
                watch(record)
            self.history.add(record)
        except UnsoundError as error:
            raise BrokenLogError(self._reader.line, str(error)) from None
        except BgcError:
            raise
        except _MISSHAPEN as error:
            problem = f"the event is not of its documented form ({describe(error)})"
            raise BrokenLogError(self._reader.line, problem) from error

    def _compare_with_replay(self, record: Record) -> None:
        """A difference fails the audit only at the end, as a resume may yet discard that step."""
        if self._difference and record.get("sound", math.inf) <= self._difference[0]:
            self._difference = None
        if self._replay and not self._difference:
            try:
                self._replay.check(record)
            except UnsoundError as error:
                step = min(record.get("step", math.inf), self.history.steps)
                self._difference = step, BrokenLogError(self._reader.line, str(error))

    def _check(self, record: Record) -> None:
        kind = record["event"]
        if finished := self.history.finished:
            is_due = kind == "resumed" and (
                record["steps"] > finished["steps"] or "sound" in record
            )
            require(
                is_due and not self._header["own_loop"], "the log goes on after the run finished"
            )
        if self.history.header and self.history.reliance.has_failed_a_check:
            is_onward = kind in {*EVENTS, "spot_check", "resumed"} - {"evidence", "conviction"}
            require(not is_onward or "sound" in record, "the run goes on after a failed spot check")
        if kind in EVENTS:
            require(not self._is_stopped, "the log goes on after the run stopped")
            require(record["step"] == self._next_step, f"step {self._next_step} comes next")
            self._check_step(record)
        elif kind == "spot_check":
            self._spot_check(record)
        elif kind == "proof":
            self._check_proof(record)
        elif kind in MEMBERSHIP_EVENTS:
            self._report.changes += filter(None, [check_change(record, self.history)])
        elif kind == "barred":
            is_member = record["worker"] in self.history.workers
            require(
                is_member and self._header["own_loop"] and not self._step,
                "nobody can be barred here",
            )
            self._convicted.add(record["worker"])
            self._report.notes.append(
                f"Worker {record['worker']} was convicted before a restart, in another log."
            )
        elif kind == "run_started":
            self._start(record)
        elif kind == "assignment":
            self._assign(record)
        elif kind in ("resumed", "run_stopped"):
            self._step, self._is_stopped = None, kind == "run_stopped"
            self._recomputer.abandon_step()
            if kind == "resumed":
                self._resume(record)
        elif kind == "layout":
            require(record["step"] == self._next_step, f"step {self._next_step} comes next")
            require(not hasattr(self._step, "batch"), "the layout changes within a dispute")
        elif kind == "step_abandoned":
            require(record["step"] == self._next_step, f"step {self._next_step} comes next")
            self._step = None
            self._recomputer.abandon_step()
        elif kind == "run_finished":
            self._finish(record)
        else:
            require(
                kind in ("notice", "evaluation", "checkpoint", "doubted"),
                f"'{printable(kind)}' is not an event",
            )

    @property
    def _layout(self) -> Record:
        assert self.history.layout
        return self.history.layout

    def _start(self, header: Record) -> None:
        require(header["modulus"] == str(MODULUS), "the field is not GF(2^61 − 1)")
        self._header, self._settings = header, header["settings"]
        if self._wants_replay and header["own_loop"]:
            raise InputError("a loop of the user's own cannot be replayed. Leave out --replay.")
        job = self._prepare(header, self._wants_replay)
        self._replay = Replay(job, header) if job and self._wants_replay else None

    def _prepare(self, header: Record, needs_job: bool = False) -> Job | None:
        """Gets ready to recompute convictions, unless today's rules cannot."""
        sources, job, obstacle = self._sources, None, None
        # Streamed batches are kept with the evidence, so their model alone will do.
        given = [sources.data] if "call" in header["model"]["spec"] else vars(sources).values()
        is_given = any(source is not None for source in given) and sources.has_model(header)
        if header["arithmetic"] != arithmetic_of(header["model"]["spec"]):
            obstacle = (
                f"it computed by version {header['arithmetic']} of the arithmetic. {origin(header)}"
            )
        elif needs_job or is_given:
            try:
                job = sources.job(header, self._processes)
            except UnnamedError:
                raise
            except DeviceError as error:
                if needs_job:
                    raise
                obstacle = printable(error, 1000)
            except InputError as error:
                if not origin(header):
                    raise
                obstacle = (
                    str(error)
                    if isinstance(error, MismatchError)
                    else f"{_UNREADABLE} {origin(header)}"
                )
        self._recomputer = Recomputer(self._folder, header, job, sources.model, self._processes)
        if obstacle:
            self._recomputer.is_off = True
            self._report.notes.append(f"This run cannot be recomputed here: {obstacle}".strip())
        return job

    def _resume(self, record: Record) -> None:
        history, steps = self.history, record["steps"]
        sound = record.get("sound", history.steps)
        require(0 <= record["step"] <= sound <= history.steps, "it resumes past the last step")
        require(steps >= self._settings["steps"], "it resumes a run to make it shorter")
        if "sound" in record:
            doubt = history.reliance.doubt
            require(
                doubt and sound in (doubt.step, history.steps),
                "it discards steps that are not in doubt",
            )
            if doubt and sound > doubt.step:
                self._report.notes.append(
                    f"The first {sound} steps were in doubt. The log says a replay settled that."
                )
        self._next_step, self._settings = record["step"], self._settings | {"steps": steps}
        if "arithmetic" in record:
            self._report.notes += self._recomputer.notes
            self._replay = None
            self._prepare(self._header | {name: record[name] for name in ("arithmetic", "model")})

    def _assign(self, record: Record) -> None:
        settings, code = self._settings, LoggedCode(record)
        require(self._step is None, "the assignment changes within a step")
        if self._code is None:
            require(
                code.workers == list(range(settings["workers"])),
                "the first assignment leaves workers out",
            )
        else:
            check_reassignment(code.workers, self._code.workers, self.history)
        is_fit = code.replication == settings["tolerate"] + settings["redundancy"]
        require(is_fit and settings["redundancy"] > 0, "the replication is not s + u")
        self._code, self._assignment = code, record

    def _spot_check(self, record: Record) -> None:
        """It comes just before its step's own event, or after that if the update diverged."""
        is_due = record["step"] in (self._next_step, max(0, self._next_step - 1))
        require(is_due and self._code and not self._is_stopped, "no such step can be checked here")
        if not record["passed"]:
            assert self._code
            self._next_step = record["step"]
            self._step = StepAudit(self._settings, self._code, self._convicted)
            self._step.expect_convictions()

    def _check_step(self, record: Record) -> None:
        kind = record["event"]
        is_redone_otherwise = kind == "step" and self.history.contradicts(
            record["step"], record["gradient"]
        )
        require(
            not is_redone_otherwise, "this step had another gradient before the run was resumed"
        )
        if self._code is None or record.get("decoded") == "single":
            is_alone = (
                self.history.is_overrun(self._code.workers)
                if self._code
                else self._settings["single"]
            )
            is_alone |= self._header["model"]["spec"].get("call") == CALLS
            is_single = kind in ENDINGS and record.get("decoded") == "single" and not self._step
            require(is_alone and is_single, "there is no assignment for this event")
            self._next_step += kind == "step"
            return
        step = self._step = self._step or StepAudit(self._settings, self._code, self._convicted)
        step.check(record)
        if kind == "evidence":
            self._recomputer.open_step(record, self._assignment)
        elif kind == "dispute":
            require(0 <= record["coordinate"] < self._layout["dimension"], "no such coordinate")
            self._report.tournaments += 1
        elif kind == "local_computation":
            with self._recomputer.if_possible():
                self._recomputer.check_computation(record)
        elif kind == "conviction":
            self._add_conviction(record, step)
        elif kind in ENDINGS:
            self._recomputer.close_step(record)
            (self._unchecked.add if step.is_unchecked else self._unchecked.discard)(record["step"])
            if hasattr(step, "batch"):
                counts = {name: record[name] for name in ("step", *vars(step.bounds))}
                bounds = {f"{name}_bound": bound for name, bound in vars(step.bounds).items()}
                self._report.disputed_steps.append(counts | bounds)
            self._step, self._next_step = None, self._next_step + (kind == "step")

    def _add_conviction(self, record: Record, step: StepAudit) -> None:
        check_name(record, self.history)
        basis = "attested" if record["reason"] in ("malformed", "stand-in", *BY_DIGEST) else "log"
        truth = None
        with self._recomputer.if_possible():
            truth = self._recomputer.true_symbol(record)
            if truth is not None or self._recomputer.confirms_digest(record):
                basis = "data"
        expected = step.verdict.expected if truth is None else truth
        wording = Wording(self._header["model"]["spec"])
        finding: Finding = {
            "worker": record["worker"],
            "step": record["step"],
            "reason": record["reason"],
            "line": self._reader.line,
            "basis": basis,
            "sentence": explain(self._layout, wording, record, step.verdict.coefficient, expected),
            "proof": None,
            "signed": False,
            "samples": 0,
        }
        self._report.convictions.append(finding)
        self._charges[record["worker"]] = record, finding

    def _check_proof(self, record: Record) -> None:
        """Against the key in the log. Only `bgc verify`, with its owner's own key, shows a lie."""
        require(record["worker"] in self._charges, "this proof belongs to no conviction")
        conviction, finding = self._charges.pop(record["worker"])
        check_signer(record, self.history)
        if not self._folder.has(name := proof_name(record["worker"])):
            self._report.notes.append(f"{name} is missing, so its conviction counts as not signed.")
            return
        try:
            arrays = read_proof(self._folder.path / name)
            with distrusting():
                proof = Proof(arrays, bytes.fromhex(record["signing_key"]))
        except UnprovenError as error:
            raise UnsoundError(f"{name} proves nothing: {error}") from None
        is_cited = arrays_sha256(arrays) == record["sha256"]
        about = proof.facts["run"], proof.batch.step, proof.worker
        is_about = about == (self._header["hash"], conviction["step"], conviction["worker"])
        is_claim = "unit" not in conviction or proof.claim in (None, int(conviction["claimed"]))
        require(is_cited and is_about and is_claim, f"{name} is not this conviction's proof")
        finding.update({"proof": name, "signed": True, "samples": proof.samples})

    def _finish(self, record: Record) -> None:
        is_own_loop = self._header["own_loop"]
        steps = self._next_step if is_own_loop else self._settings["steps"]
        require(self._step is None or is_own_loop, "the run finishes within a step")
        require(record["steps"] == self._next_step == steps, "steps are missing")
        require(record["convicted"] == sorted(self._convicted), "other workers were convicted")
        is_summed = all(record[name] == self.history.costs[name] for name in COSTS)
        is_summed &= record.get("spot_checks", 0) == self.history.spot_checks
        require(is_summed, "the steps add up otherwise")

    def _check_model_file(self, finished: Record) -> None:
        """Only against the last ending, since a run that is carried on replaces its model."""
        try:
            arrays = self._folder.load(MODEL)
        except InputError:
            raise BrokenLogError(self._reader.line, f"{MODEL} is missing or damaged") from None
        contents = {name: array for name, array in arrays.items() if name != "format"}
        digests = arrays_sha256(section("parameters", arrays)), arrays_sha256(contents)
        if digests != (finished.get("model_sha256"), finished.get("model_file_sha256")):
            raise BrokenLogError(
                self._reader.line, f"{MODEL} is not the model that this run trained"
            )
        if self._replay and not self._replay.gives(arrays):
            problem = f"the replay gives other preprocessing, labels or state than {MODEL} has"
            self._fail_replay(BrokenLogError(self._reader.line, problem))

    def _fail_replay(self, error: BrokenLogError) -> None:
        """Unless the run's own rules may be the cause."""
        if not self._header.get("has_other_rules"):
            raise error
        self._replay = None
        self._report.notes.append(
            f"This run cannot be replayed here: in {error}. {origin(self._header)}"
        )

    def _check_ending(self, expect: str | None) -> None:
        reader, finished = self._reader, self.history.finished
        if not reader.head or (finished and reader.is_torn):
            raise BrokenLogError(reader.line + 1, "it is not a JSON event")
        if self._difference:
            self._fail_replay(self._difference[1])
        if finished and not self._header["own_loop"]:
            self._check_model_file(finished)
        if self._folder.has(RESULT):
            if not finished:
                raise BrokenLogError(
                    reader.line + 1, f"the log is cut short, since {RESULT} exists"
                )
            if not _agrees(self._folder, finished | {"log_head": reader.head}):
                raise BrokenLogError(reader.line, f"{RESULT} does not say what the log says")
        if expect is not None and expect.strip().lower() != reader.head:
            raise BrokenLogError(reader.line, f"the head is {reader.head}, not the expected one")


def _agrees(folder: RunFolder, facts: Record) -> bool:
    try:
        result = plain(json.loads((folder.path / RESULT).read_bytes()))
        names = facts.keys() - {"event", "time", "hash", "model_file_sha256"} | _RESULT_FIELDS
        return "run_dir" in result and all(result[name] == facts[name] for name in names)
    except (*_MISSHAPEN, RecursionError):
        return False
