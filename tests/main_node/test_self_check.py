"""A model that is not a function of its step's bytes gets nobody convicted."""

import itertools
import os
import random

import numpy as np
import psutil
import pytest

import bgc_async
from tests.support import events

FEATURES = np.random.default_rng(0).normal(size=(48, 3))
DATA = FEATURES, FEATURES[:, 0]
OPTIONS = {"steps": 200, "batch_size": 24, "micro_batch": 2, "out": "run"}


class Model:
    def __init__(self, factor):
        self.factor = factor

    def initial(self, seed):
        return np.zeros(3)

    def gradient(self, parameters, features, targets, seed):
        errors = features @ parameters - targets
        return np.mean(errors**2), self.factor(seed) * features.T @ errors


def counting():
    calls = itertools.count()
    return lambda seed: 0.5 ** (next(calls) // 40)


def rarely():
    calls = itertools.count()
    return lambda seed: 1 + (next(calls) > 8 and random.SystemRandom().random() < 0.1)


@pytest.mark.parametrize("cluster", [{"tolerate": 1}, {"tolerate": 1, "redundancy": 2}])
@pytest.mark.parametrize("factor", [counting, rarely])
def test_the_run_stops_and_accuses_nobody(factor, cluster):
    with pytest.raises(bgc_async.BgcError, match=r"nobody is accused|more than 1 workers"):
        bgc_async.train(DATA, model=Model(factor()), workers=4, **cluster, **OPTIONS)
    assert not events("run", "conviction")
    assert bgc_async.audit_run("run").valid


def test_workers_that_outvote_one_which_agrees_with_the_main_node_convict_nobody():
    class Late:
        def respond(self, query, honest, view):
            os.environ["ODD"] = "1"
            return honest

    model = Model(lambda seed: 1 + ("ODD" in os.environ))
    options = {"workers": 3, "tolerate": 1, "redundancy": 2, "attacks": {0: Late(), 1: Late()}}
    with pytest.raises(
        bgc_async.TooManyFaultsError, match="not bear out the case against worker 2"
    ):
        bgc_async.train(DATA, model=model, spot_check=0, **options, **OPTIONS)
    assert not events("run", "conviction")


def test_the_probe_sees_a_difference_that_the_first_parameters_hide():
    class Hidden(Model):
        def gradient(self, parameters, features, targets, seed):
            return 1.0, parameters * (1 + 1e-9 * (psutil.Process().name() == "bgc-worker")) - 1

    options = OPTIONS | {"steps": 5, "workers": 2, "tolerate": 1}
    result = bgc_async.train(DATA, model=Hidden(None), **options)
    assert (result.convicted, result.stand_ins) == ([], 10)
    assert any("every worker has been turned away" in warning for warning in result.warnings)
