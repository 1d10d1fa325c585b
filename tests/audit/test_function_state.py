"""A main node cannot frame a worker by way of what its gradient function keeps between calls."""

import sys
from pathlib import Path

import pytest

from bgc_async.errors import BgcError
from tests.audit.framing import Operator

MODEL = """
import copy, itertools
import numpy as np
import helper

SEEN = []

def counter():
    count = 0
    def bump(by):
        nonlocal count
        count += by
        return count
    return bump

def remember(value, memory=[]):
    memory += [1] * value
    return len(memory)

class Model:
    shared = 0

    def __init__(self):
        self.own, self.array, self.bump = 0, np.zeros(1), counter()
        self.ticks, self.rng, self.cache = itertools.count(), np.random.default_rng(0), {{}}

    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        odd = int(parameters[0] > 100)
        {}
        return 1.0, parameters * features[0] + kept
"""
WAYS = {
    "attribute": "kept = self.own = self.own + odd",
    "array": "self.array += odd; kept = self.array[0]",
    "class": "kept = Model.shared = Model.shared + odd",
    "global": "SEEN.extend([1] * odd); kept = len(SEEN)",
    "closure": "kept = self.bump(odd)",
    "default": "kept = remember(odd)",
    "other file": "kept = helper.COUNT = helper.COUNT + odd",
    "iterator": "odd and next(self.ticks); kept = int(repr(self.ticks)[6:-1])",
    "generator": "odd and self.rng.random(); kept = copy.deepcopy(self.rng).random()",
}


def operator_for(line, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "helper", raising=False)
    Path("helper.py").write_text("COUNT = 0\n")
    Path("model.py").write_text(MODEL.format(line))
    return Operator(model=f"{Path.cwd()}/model.py:Model", micro_batch=4).brief()


def poison(operator):
    model = operator.job.executor
    operator.probe(model.pack(model.unpack(operator.parameters).state + 1000).packed)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_a_worker_signs_nothing_that_kept_state_has_changed(way, monkeypatch):
    operator = operator_for(WAYS[way], monkeypatch)
    honest = operator.work().response.tolist()
    poison(operator)
    with pytest.raises(BgcError, match="keeps state from call to call"):
        operator.work()
    assert operator.brief().work().response.tolist() == honest


def test_state_that_changes_no_result_is_allowed(monkeypatch):
    operator = operator_for("self.own += 1; kept = self.cache.setdefault('one', 1)", monkeypatch)
    poison(operator)
    assert operator.verdict(operator.work().proof()).endswith("is true")
