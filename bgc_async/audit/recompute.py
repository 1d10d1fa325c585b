"""The checks that need the data: the truth behind each conviction, and the replay."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..coding.assignments import shares_of
from ..coding.code import Batch, Indices
from ..coding.field import MODULUS
from ..digests import arrays_sha256, vector_digest
from ..errors import BgcError, DivergedError, InputError
from ..job.preparation import Job, prepare
from ..job.request import make_request
from ..job.settings import Settings
from ..learning.definitions import Definition
from ..protocol.answers import Encoder, Partials
from ..record.folder import RunFolder, dispute_name
from ..record.history import recorded_code
from ..record.log import Record
from ..run.main_node import Total
from ..run.trainee import Trainee
from ..samples import Array
from .algebra import UnsoundError, require


def rebuild_job(header: Record, data: object, test_data: object, model: Definition | None) -> Job:
    job = prepare(make_request(data, {"test_data": test_data, "model": model}, header))
    job.check_against(header)
    return job


class Recomputer:
    """Loads the data only when a conviction needs it, and does without if it is not at hand."""

    def __init__(self, folder: RunFolder, header: Record, job: Job | None) -> None:
        self._folder, self._header, self._job = folder, header, job
        self.notes: dict[str, None] = {}
        self._evidence: dict[str, Array] | None = None
        self._false_responses: dict[int, str] = {}

    @cached_property
    def job(self) -> Job | None:
        if self._job:
            return self._job
        try:
            if not Settings(**self._header["settings"]).is_built_in:
                raise InputError(
                    "the audit runs a model's code only when you name it with --model."
                )
            return rebuild_job(self._header, None, None, None)
        except BgcError as error:
            self.notes[f"Convictions were not recomputed from the data: {error}"] = None
            return None

    def open_step(self, record: Record, assignment: Record) -> None:
        name, self._evidence, self._false_responses = dispute_name(record["step"]), None, {}
        if not self._folder.has(name):
            self.notes["Steps whose file in disputes/ is missing were not recomputed."] = None
            return
        try:
            evidence = self._folder.load(name)
        except InputError as error:
            raise UnsoundError(str(error)) from error
        is_logged = vector_digest(evidence["parameters"]) == record["parameters"]
        require(is_logged, f"{name} holds other parameters than were logged")
        if self.job is None:
            return
        code, units = recorded_code(assignment), self.job.units(record["step"])
        shares = shares_of(units, len(self.job.shard.units), code.shares)
        runs = np.column_stack(np.unique(shares, return_counts=True)).tolist()
        is_batch = runs == record["shares"] and np.array_equal(units, evidence["units"])
        require(is_batch, "these are not the units that the seed gives this step")
        self._evidence, self._batch = evidence, Batch(record["step"], code, shares)

    def _compute(self, chosen: Indices) -> Partials:
        assert self.job and self._evidence  # noqa: PT018
        shard = self.job.shard.take(self._evidence["units"][chosen])
        return self.job.model.partials(self._evidence["parameters"], shard, self._batch.step)

    def _partial(self, record: Record) -> int:
        return int(self._compute(np.array([record["unit"]])).column(record["coordinate"])[0])

    def check_computation(self, record: Record) -> None:
        if self._evidence:
            is_true = self._partial(record) % MODULUS == int(record["value"])
            require(is_true, "the data gives another partial gradient than the main node logged")

    def true_symbol(self, record: Record) -> int | None:
        """What a convicted worker should have sent, or None if that cannot be recomputed."""
        if not (self._evidence and self.job) or record["reason"] == "malformed":
            return None
        worker = record["worker"]
        if "unit" in record:
            unit = int(self._evidence["units"][record["unit"]])
            row = int(self.job.dataset.train_rows[unit])
            is_named = (record["training_unit"], record.get("row", row)) == (unit, row)
            require(is_named, "it names another sample than the disputed one")
            truth = (
                self._batch.coefficient(worker, record["unit"]) * self._partial(record) % MODULUS
            )
        else:
            response = Encoder(self._batch, worker, self._compute).response
            truth = int(response[record["coordinate"]])
            self._false_responses[worker] = vector_digest(response)
        require(truth != int(record["claimed"]), f"the data shows that worker {worker} was right")
        require(truth == int(record.get("expected", truth)), "the data gives another true value")
        return truth

    def close_step(self, record: Record) -> None:
        for worker, honest in self._false_responses.items():
            sent = record["responses"].get(str(worker), honest)
            require(sent != honest, f"worker {worker} is convicted of a response that was right")
        self.abandon_step()

    def abandon_step(self) -> None:
        self._evidence, self._false_responses = None, {}


class Replay:
    """Trains again in one process, in step with the log."""

    def __init__(self, job: Job) -> None:
        self._job, self._trainee = job, Trainee(job)
        self._digests = bytearray()
        """Of every step so far, since a resumed run goes through some steps twice."""

    def check(self, record: Record) -> None:
        trainee, kind = self._trainee, record["event"]
        if kind == "evidence" and record["step"] == trainee.step:
            is_same = vector_digest(trainee.encoded) == record["parameters"]
            require(is_same, "the replay reaches other parameters")
        elif kind == "step":
            if 16 * record["step"] == len(self._digests):
                require(record["step"] == trainee.step, "the replay diverged before this step")
                self._advance()
            digest = self._digests[16 * record["step"] : 16 * record["step"] + 16].hex()
            require(digest == record["gradient"], "the replay gives another gradient")
        elif kind == "run_finished":
            digest = arrays_sha256(self._job.model.export(trainee.parameters))
            require(digest == record["model_sha256"], "the replay gives another model")
            accuracy = record["test_accuracy"]
            is_same = accuracy == trainee.evaluate()["test_accuracy"]
            require(
                is_same or accuracy == self._plain_accuracy(), "the replay gives another accuracy"
            )

    def _plain_accuracy(self) -> float:
        """Logs of format 1 may count an output that stands for no class as a wrong answer."""
        test = self._job.dataset.test
        if not len(test) or not self._job.dataset.preprocessing.classes:
            return math.nan
        outputs = self._job.model.predict(self._trainee.parameters, test.features)
        if outputs is None:
            return math.nan
        return float(np.mean(outputs.reshape(len(test), -1).argmax(1) == test.targets))

    def _advance(self) -> None:
        job, trainee = self._job, self._trainee
        shard = job.shard.take(job.units(trainee.step))
        total = job.model.partials(trainee.encoded, shard, trainee.step).sum()
        self._digests += bytes.fromhex(vector_digest(total))
        with suppress(DivergedError):
            trainee.update(Total(total, len(shard.samples), is_checked=False))
