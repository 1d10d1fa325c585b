"""Training again in one process, in step with the log."""

import json
from array import array
from contextlib import suppress

from ..digests import arrays_sha256, vector_digest
from ..errors import DivergedError
from ..main_node.job.job import Job
from ..main_node.training_state import EVALUATION_SAMPLES, TrainingState
from ..models.executor import AnyInput
from ..models.learner import RESUMPTION
from ..models.results import Arrays
from ..store.history import StepDigests
from ..store.log import LOG_FORMAT, Record, logged_loss, plain
from ..store.migrations import model_file as migrated
from .algebra import require

_OTHER_SCORES = "the replay gives another accuracy, error or test loss"


class Replay:
    def __init__(self, job: Job, header: Record) -> None:
        self._job, self._state = job, TrainingState(job)
        self._is_verbatim = header["format"] == LOG_FORMAT
        """An earlier format packs the same values as other bytes."""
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
            is_same = record["parameters"] in self._parameters
            require(is_same or not self._is_verbatim, "the replay reaches other parameters")
        elif kind == "step":
            digest = self._digests.of(record["step"])
            require(digest == record["gradient"], "the replay gives another gradient")
            loss = plain(self._losses[record["step"]])
            require(loss == record["loss"], "the replay gives another loss")
        elif kind == "evaluation":
            if record["step"] + 1 == state.step:
                self._scores[record["step"]] = self._checked_scores(record, EVALUATION_SAMPLES)
            known = self._scores.get(record["step"], {})
            require(known.items() <= record.items(), _OTHER_SCORES)
        elif kind == "run_finished":
            digest = arrays_sha256(self._job.learner.export(state.parameters))
            require(digest == record["model_sha256"], "the replay gives another model")
            self._checked_scores(record, None)

    def gives(self, model_file: Arrays) -> bool:
        """The order of the keys in its JSON does not count."""
        ours, theirs = self._state.model_file(), dict(model_file)
        for name in "format", "doubt":
            theirs.pop(name, None)
        if not self._is_verbatim:
            theirs["model"] = migrated(model_file, None)["model"]
            names = theirs.keys() - {"data.version", "data.numerals", f"state.{RESUMPTION}"}
            ours, theirs = ({k: one[k] for k in names & one.keys()} for one in (ours, theirs))
        with suppress(ValueError, RecursionError):
            first, second = (json.loads(str(one.pop("model", ""))) for one in (ours, theirs))
            return first == second and arrays_sha256(ours) == arrays_sha256(theirs)
        return False

    def _checked_scores(self, record: Record, limit: int | None) -> Record:
        scores: Record = plain(dict(self._state.evaluate(limit)))
        require(scores.items() <= record.items(), _OTHER_SCORES)
        return scores

    def _advance(self, is_disputed: bool) -> None:
        self._parameters = []

        def note(step_input: AnyInput) -> None:
            if is_disputed:
                self._parameters.append(vector_digest(step_input.packed))

        total = self._state.compute_alone(note)
        self._digests.append(vector_digest(total.values))
        self._losses.append(logged_loss(total.loss()))
        with suppress(DivergedError):
            self._state.update(total)
