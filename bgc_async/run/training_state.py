"""The parameters and the optimiser at the main node, and their checkpoint."""

import json
from collections.abc import Mapping

import numpy as np

from ..coding.field import Integers
from ..digests import arrays_sha256
from ..errors import BgcError, InputError
from ..job.job import Job
from ..learning.model import AnyInput, AnySum
from ..learning.results import Arrays, Scores, diverged
from ..legacy.rules import rules_of
from ..record.folder import prefixed, section
from ..record.history import History
from ..samples import Array

EVALUATION_SAMPLES = 2000
"""Of the evaluations during a run."""


class TrainingState:
    def __init__(self, job: Job) -> None:
        self.job, self._learner = job, job.learner
        self.parameters = job.learner.initial()
        self.step = 0
        settings = job.settings
        self._optimizer = job.learner.optimizer(self.parameters, settings.optimizer, settings.lr)
        self.step_input = self._pack()
        self._is_torn = False

    def _pack(self, previous: Array | None = None, values: Integers | None = None) -> AnyInput:
        return self.job.model.pack_step(self._learner.state_of(self.parameters), previous, values)

    def update(self, total: AnySum) -> str | None:
        """Take one step. Returns a warning if there is one."""
        self._is_torn = True
        mean = self._learner.receive(total, self.parameters)
        if mean.is_saturated and total.is_checked:
            raise diverged("the values of most samples had to be clipped")
        with np.errstate(all="ignore"):
            self._optimizer.step(mean)
        self.step_input = self._pack(total.input.packed, total.values)
        self.step, self._is_torn = self.step + 1, False
        if mean.is_saturated:
            return (
                "most samples are clipped: either training diverges, or an unchecked worker lies."
            )
        return None

    def evaluate(self, limit: int | None = None) -> Scores:
        return self.job.evaluate(self.parameters, limit)

    def model_file(self) -> Arrays:
        job, saved = self.job, self._learner.export(self.parameters)
        rest = {k: v for k, v in self._learner.snapshot(self.parameters).items() if k not in saved}
        return {
            **prefixed("parameters", saved),
            **prefixed("state", rest),
            **job.data_arrays(),
            "model": np.array(json.dumps({"name": job.settings.model, "spec": job.model.spec})),
        }

    def checkpoint(self, history: History) -> Arrays:
        assert history.header
        if self._is_torn:
            raise BgcError("the last update failed halfway")
        return {
            "run": np.array(history.header["hash"]),
            "step": np.array(self.step),
            "convicted": np.array(sorted(history.convicted), dtype=np.int64),
            **prefixed("parameters", self._learner.snapshot(self.parameters)),
            **prefixed("optimizer", self._optimizer.state()),
            # Under --compress, it holds the workers' copy of the parameters.
            **({"step_input": self.step_input.packed} if self.step_input.patch else {}),
        }

    def restore(self, arrays: Mapping[str, Array], history: History) -> None:
        assert history.header
        if str(arrays.get("run")) != history.header["hash"]:
            raise InputError("checkpoint.npz is another run's. Remove it to resume from step 0.")
        self.step = int(arrays["step"])
        if self.step > history.steps or not history.convicted.issuperset(arrays["convicted"]):
            raise InputError(
                "audit.jsonl ends before the checkpoint. Restore the log, or remove checkpoint.npz "
                "to resume from step 0."
            )
        contents = {name: array for name, array in arrays.items() if name != "format"}
        rules = rules_of(max(history.header["format"], int(arrays["format"])))
        if rules.logs_checkpoints and arrays_sha256(contents) not in history.checkpoints:
            raise InputError(
                "checkpoint.npz is not one that audit.jsonl records: it was changed, or the log "
                "was cut. Restore them, or remove checkpoint.npz to resume from step 0."
            )
        self._learner.restore(self.parameters, section("parameters", arrays))
        self._optimizer.restore(section("optimizer", arrays))
        self.step_input = self._pack(arrays.get("step_input"))
