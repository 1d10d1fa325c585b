"""The manual's recipes: a backend or a task takes one module and one registration."""

import dataclasses
import re
import sys

import numpy as np
import pytest

from bgc_async.models import building
from bgc_async.models.backend import ArrayBackend, ResultShapes
from bgc_async.models.encodings.fixed_point import EXTRA_COORDINATES, FixedPoint
from bgc_async.models.executor import VerifiedSum
from bgc_async.models.flat import FlatLearner
from bgc_async.models.learner import Parts
from bgc_async.models.results import UnitResult
from bgc_async.models.task import Task
from tests.support import ROOT, job_here

FEATURES = np.random.default_rng(0).normal(size=(32, 3))
OPTIONS = {"batch_size": "full", "micro_batch": 8, "test_fraction": 0, "raw_features": True}


class Centre:
    """What a user passes to ask for the point that is nearest to the samples."""


class CentreBackend(ArrayBackend):
    result_shapes, largest_dimension = ResultShapes({"centre": (3,)}), 3 + EXTRA_COORDINATES

    def __init__(self, spec, *unused):
        self.spec = spec

    def compute(self, state, unit, seed):
        gaps = state - unit.to_samples().features
        return UnitResult([gaps.mean(0)], (gaps**2).mean(), len(gaps), len(gaps))


class CentreLearner(FlatLearner):
    def initial(self):
        return np.zeros(3)

    def state_of(self, parameters):
        return parameters

    def predict(self, parameters, features):
        return None


PARTS = Parts(CentreBackend, FixedPoint, CentreLearner)


class Doubled(Task):
    def run(self, *arguments, **keywords):
        result = super().run(*arguments, **keywords)
        return dataclasses.replace(result, gradient=[2 * piece for piece in result.gradient])


@pytest.mark.parametrize("factor", [1, 2], ids=["backend", "backend and task"])
def test_a_new_part_computes_like_any_other(monkeypatch, factor):
    monkeypatch.setitem(sys.modules, "bgc_async.models.centre", sys.modules[__name__])
    monkeypatch.setitem(building.BACKENDS, Centre, "centre")
    if factor == 2:
        monkeypatch.setitem(building.TASKS, "micro_batch", Doubled)
    job = job_here((FEATURES, FEATURES[:, 0]), model=Centre(), **OPTIONS)
    given, units = job.learner.step_input(np.ones(3)), job.draw(0)
    found = VerifiedSum(job.executor.total(given, units), units, given).mean()
    assert found.gradient == pytest.approx(factor * (1 - FEATURES.mean(0)), rel=1e-6)


def test_the_stops_of_the_manuals_tour_exist():
    page = (ROOT / "docs" / "development.md").read_text()
    stops = re.findall(r"^\| \d+ \| `([\w.]+)` in `(.+?)` ", page, re.MULTILINE)
    assert len(stops) == 6
    for name, file in stops:
        source = (ROOT / "bgc_async" / file).read_text()
        assert all(re.search(rf"(class|def) {part}\b", source) for part in name.split(".")), name
