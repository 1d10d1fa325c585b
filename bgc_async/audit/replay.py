"""Training again in one process, in step with the log."""

import json
import math
from array import array
from contextlib import suppress

import numpy as np

from ..digests import arrays_sha256, vector_digest
from ..errors import DivergedError
from ..job.arrays import ArrayJob
from ..job.job import Job, spread
from ..learning.model import VerifiedSum
from ..learning.results import Arrays
from ..legacy.rules import rules_of
from ..record.history import StepDigests
from ..record.log import Record, logged_loss, plain
from ..run.training_state import EVALUATION_SAMPLES, TrainingState
from .algebra import require

_OTHER_SCORES = "the replay gives another accuracy, error or test loss"


class Replay:
    def __init__(self, job: Job, header: Record) -> None:
        self._job, self._state, self._rules = job, TrainingState(job), rules_of(header["format"])
        self._digests = StepDigests()
        """Of every step so far, since a resumed run goes through some steps twice."""
        self._losses = array("d")
        self._scores: dict[int, Record] = {}
        self._parameters: list[str] = []
        """Digests of those that the latest step was attempted on."""

    def check(self, record: Record) -> None:
        state, kind = self._state, record["event"]
        if kind in ("evidence", "step") and self._digests.is_next(record["step"]):
            require(record["step"] == state.step, "the replay diverged before this step")
            self._advance(is_disputed=kind == "evidence")
        if kind == "evidence" and self._digests.is_next(record["step"] + 1) and self._parameters:
            require(record["parameters"] in self._parameters, "the replay reaches other parameters")
        elif kind == "step":
            digest = self._digests.of(record["step"])
            require(digest == record["gradient"], "the replay gives another gradient")
            loss = plain(self._losses[record["step"]])
            require(loss == record["loss"], "the replay gives another loss")
        elif kind == "evaluation":
            if record["step"] + 1 == state.step:
                self._scores[record["step"]] = self._checked_scores(record, EVALUATION_SAMPLES)
            known = self._scores.get(record["step"], {})
            require(
                known.items() <= record.items() or not self._rules.logs_every_score, _OTHER_SCORES
            )
        elif kind == "run_finished":
            digest = arrays_sha256(self._job.learner.export(state.parameters))
            require(digest == record["model_sha256"], "the replay gives another model")
            self._checked_scores(record, None)

    def gives(self, model_file: Arrays) -> bool:
        """The order of the keys in its JSON does not count."""
        ours, theirs = self._state.model_file(), dict(model_file)
        for name in self._rules.optional_arrays:
            theirs.pop(name, None)
        with suppress(ValueError, RecursionError):
            first, second = (json.loads(str(one.pop("model", ""))) for one in (ours, theirs))
            return first == second and arrays_sha256(ours) == arrays_sha256(theirs)
        return False

    def _checked_scores(self, record: Record, limit: int | None) -> Record:
        scores: Record = plain(dict(self._state.evaluate(limit)))
        for name, score in scores.items():
            is_same = record.get(name) == score
            if not (is_same or self._rules.logs_every_score):
                is_raw = name == "test_accuracy" and record[name] == self._raw_accuracy(limit)
                is_same = is_raw or name not in record
            require(is_same, _OTHER_SCORES)
        return scores

    def _raw_accuracy(self, limit: int | None) -> float:
        """It counts an output that stands for no class as a wrong answer."""
        job = self._job
        if not isinstance(job, ArrayJob) or not len(test := job.dataset.test):
            return math.nan
        test = test.take(spread(len(test), limit))
        outputs = job.learner.predict(self._state.parameters, test.features)
        if outputs is None or not job.dataset.preprocessing.classes:
            return math.nan
        return float(np.mean(outputs.reshape(len(test), -1).argmax(1) == test.targets))

    def _advance(self, is_disputed: bool) -> None:
        job, state = self._job, self._state
        step_units, step_input, self._parameters = job.draw(state.step), state.step_input, []
        while True:
            self._parameters += [vector_digest(step_input.packed)] if is_disputed else []
            values = job.model.total(step_input, step_units)
            total = VerifiedSum(values, step_units, step_input, is_checked=False)
            if (revision := job.learner.revise(total)) is None:
                break
            step_input = revision.input
        self._digests.append(vector_digest(values))
        self._losses.append(logged_loss(total.loss()))
        with suppress(DivergedError):
            state.update(total)
