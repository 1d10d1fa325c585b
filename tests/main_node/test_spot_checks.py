"""All holders of some data tell the same lie, which only the main node's own computing shows."""

import random

import numpy as np
import pytest

import bgc_async
from bgc_async import DivergedError, InputError, TooManyFaultsError, train
from bgc_async.audit.report import write_report
from tests.support import events, single_digest

MODEL = {"model": "mlp:8", "batch_size": 50, "steps": 8}
SMALL = MODEL | {"workers": 2, "tolerate": 1, "out": "run"}


class Shift:
    """From step 3 on, adds so much to one coordinate of the first unit."""

    def __init__(self, coordinate=0, amount=1):
        self.coordinate, self.amount = coordinate, amount

    def respond(self, query, honest, view):
        if view.step >= 3:
            lie = view.coefficient(view.worker, 0) * self.amount
            honest[self.coordinate] = (int(honest[self.coordinate]) + lie) % view.modulus
        return honest


class Flat:
    """Its gradient is 0, so only a lie can move it."""

    def initial(self, seed):
        return np.zeros(1)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, np.zeros(1)


def test_checks_are_counted_and_change_no_bit():
    result = train(**SMALL, spot_check=1)
    assert (result.model_sha256, result.spot_checks) == (single_digest(**MODEL), 8)
    audit = bgc_async.audit_run("run", replay=True)
    assert (audit.valid, audit.spot_checks, audit.doubt) == (True, 8, None)
    assert "<b>8</b>spot checks" in write_report("run").read_text()


def test_the_draws_follow_no_seed():
    def drawn(out):
        random.seed(0)
        train(**SMALL | {"steps": 64, "out": out}, spot_check=0.5)
        return [event["step"] for event in events(out, "spot_check")]

    assert drawn("first") != drawn("second")


@pytest.mark.parametrize("workers", [2, 5])
def test_a_failed_check_names_the_liars_and_ends_the_run(workers):
    liars = [0, workers - 1]
    options = {"workers": workers, "spot_check": 1, "rebalance": True}
    with pytest.raises(TooManyFaultsError, match="in doubt from step 3 on"):
        train(**SMALL | options, attacks=dict.fromkeys(liars, Shift()))
    audit = bgc_async.audit_run("run")
    assert (audit.valid, audit.steps, audit.convicted) == (True, 3, liars), audit.problem
    assert {(one["reason"], one["basis"]) for one in audit.convictions} == {("spot-check", "data")}
    assert "in doubt from step 3 on" in audit.describe()[0]
    assert "Every gradient is" not in write_report("run").read_text()
    assert bgc_async.audit_run("run", replay=True).valid


def test_a_lie_that_looks_like_divergence_is_checked_first():
    with pytest.raises(TooManyFaultsError, match="from step 0 on: in step 3"):
        train(**SMALL, spot_check=0, attacks=dict.fromkeys([0, 1], Shift(-1, 1000)))
    assert bgc_async.audit_run("run", replay=True).valid


def test_so_is_one_that_only_the_update_shows():
    options = {"model": Flat(), "optimizer": "sgd", "lr": 1e308, "batch_size": 64}
    with pytest.raises(TooManyFaultsError, match="in step 3"):
        train(**SMALL | options, spot_check=0, attacks=dict.fromkeys([0, 1], Shift(0, 2**50)))
    audit = bgc_async.audit_run("run", model=Flat())
    assert (audit.valid, audit.convicted) == (True, [0, 1]), audit.problem


def test_true_divergence_accuses_nobody():
    with pytest.raises(DivergedError, match="lower `lr`"):
        train(**SMALL, optimizer="sgd", lr=1e4, spot_check=0)
    assert [event["passed"] for event in events("run", "spot_check")] == [True]
    audit = bgc_async.audit_run("run")
    assert (audit.valid, audit.convicted) == (True, [])


async def test_a_loop_of_the_users_own_cannot_go_on():
    options = {name: value for name, value in SMALL.items() if name != "steps"}
    attacks = dict.fromkeys([0, 1], Shift())
    async with bgc_async.open_cluster(**options, spot_check=1, attacks=attacks) as cluster:
        for _ in range(3):
            await cluster.gradient(cluster.initial_parameters())
        for _ in range(2):
            with pytest.raises(TooManyFaultsError, match="in doubt from step 3 on"):
                await cluster.gradient(cluster.initial_parameters())
    audit = bgc_async.audit_run("run")
    assert (audit.valid, "from step 3" in audit.doubt) == (True, True), audit.problem
    assert "in doubt from step 3" in write_report("run").read_text()


@pytest.mark.parametrize("chance", [-0.1, 2, float("nan"), "often"])
def test_it_must_be_a_chance(chance):
    with pytest.raises(InputError, match="`spot_check` must be a chance from 0 to 1"):
        train(spot_check=chance)
