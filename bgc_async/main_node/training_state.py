"""The parameters and the optimiser at the main node, and their checkpoint."""

import json
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import BgcError
from ..models.executor import AnyInput, AnySum, VerifiedSum
from ..models.results import Arrays, Scores, diverged
from ..samples import Array
from ..store.folder import prefixed, section
from ..store.history import History
from .job.job import Job

EVALUATION_SAMPLES = 2000
"""Of the evaluations during a run."""


class TrainingState:
    def __init__(self, job: Job, code: str = "") -> None:
        """`code` is a digest of the user's model, if that has a file."""
        self.job, self._learner, self.code = job, job.learner, code
        self.parameters = job.learner.initial()
        self.step = 0
        settings = job.settings
        self._optimizer = job.learner.optimizer(self.parameters, settings.optimizer, settings.lr)
        self.step_input = job.learner.resumed_input(self.parameters, None)
        self._is_torn = False

    def compute_alone(self, on_attempt: Callable[[AnyInput], object] = lambda _: None) -> AnySum:
        """The next step's sum, as one honest machine finds it."""
        step_units, step_input = self.job.draw(self.step), self.step_input
        while True:
            on_attempt(step_input)
            values = self.job.executor.total(step_input, step_units)
            total = VerifiedSum(values, step_units, step_input, is_checked=False)
            if (revision := self._learner.revise(total)) is None:
                return total
            step_input = revision.input

    def update(self, total: AnySum) -> str | None:
        """Take one step. Returns a warning if there is one."""
        if (is_saturated := total.mean().is_saturated) and total.is_checked:
            raise diverged("the values of most samples had to be clipped")
        self._is_torn = True
        self.step_input = self._learner.update(total, self.parameters, self._optimizer)
        self.step, self._is_torn = self.step + 1, False
        if is_saturated:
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
            "model": np.array(json.dumps({"name": job.settings.model, "spec": job.executor.spec})),
        }

    def checkpoint(self, history: History) -> Arrays:
        assert history.header
        if self._is_torn:
            raise BgcError("the last update failed halfway")
        return {
            "run": np.array(history.header["hash"]),
            "step": np.array(self.step),
            "code": np.array(self.code),
            "convicted": np.array(sorted(history.convicted), dtype=np.int64),
            **prefixed("parameters", self._learner.snapshot(self.parameters)),
            **prefixed("optimizer", self._learner.optimizer_state(self._optimizer)),
            # Under --compress, it holds the workers' copy of the parameters.
            **({"step_input": self.step_input.packed} if self.step_input.patch else {}),
        }

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self.step = int(arrays["step"])
        self._learner.restore(self.parameters, section("parameters", arrays))
        self._learner.restore_optimizer(self._optimizer, section("optimizer", arrays))
        self.step_input = self._learner.resumed_input(self.parameters, arrays.get("step_input"))
