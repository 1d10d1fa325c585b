"""s + 1 liars end a run with exit code 3, and neither spoil the model nor frame anybody."""

import numpy as np
import pytest

import bgc_async
from bgc_async import TooManyFaultsError, train
from bgc_async.transport.messages import Work
from tests.simulator.faulty import Habit
from tests.simulator.scenario import staged
from tests.support import ROOT, events, mostly_long, mostly_slow, single_digest

SMALL = {"model": "mlp:8", "batch_size": 50, "checkpoint_every": 1}


def assert_stops_soundly(step, attacks, **cluster):
    with pytest.raises(TooManyFaultsError):
        train(**SMALL, steps=12, attacks=attacks, out="run", **cluster)
    audit = bgc_async.audit_run("run", replay=True)
    assert (audit.valid, audit.steps, audit.unchecked_steps) == (True, step, 0), audit.problem
    assert set(audit.convicted) <= set(attacks)
    sound = np.load(f"{train(**SMALL, steps=step, single=True).run_dir}/checkpoint.npz")
    kept = np.load("run/checkpoint.npz")
    assert all(np.array_equal(kept[name], sound[name]) for name in kept if "parameters" in name)
    return audit


@pytest.mark.parametrize(
    "cluster",
    mostly_long(
        [{}, {"leaf": "vote"}, {"redundancy": 2}, {"assignment": "fractional"}], quick=[{}]
    ),
)
def test_a_liar_after_the_last_conviction_is_named(cluster):
    attacks = {1: "random,start=2", 2: "nudge,start=7"}
    assert assert_stops_soundly(7, attacks, workers=4, tolerate=1, **cluster).convicted == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [{"rebalance": True}, {"redundancy": 2}, {"leaf": "vote"}])
def test_all_in_one_step(cluster):
    assert_stops_soundly(3, dict.fromkeys([1, 2, 4], "random,start=3"), workers=5, **cluster)


@pytest.mark.parametrize("cluster", mostly_slow([{}, {"redundancy": 2, "workers": 4}], {}))
def test_liars_that_back_each_other_up_do_not_pass_after_a_conviction(cluster):
    attacks = {0: "random,start=2", 1: "gaussian,start=5", 2: "gaussian,start=5"}
    assert_stops_soundly(5, attacks, **{"workers": 3, "tolerate": 2} | cluster)


def test_two_liars_cannot_have_the_decoder_convict_a_third_worker():
    def add_one(query, honest, view):
        """Two such errors look to the decoder like one, by the worker between them."""
        return (honest + np.uint64(query.step > 2)) % np.uint64(2**61 - 1)

    heard_last = {Work: [Habit(delay=0.01)]}
    shaping = {"model": "mlp:3", "steps": 40, "rows": 12, "batch_size": 6}
    scenario = staged({0: heard_last, 2: heard_last}, 3, 1, shaping, redundancy=2)
    for liar in scenario.faulty.values():
        liar.respond = add_one
    with pytest.raises(TooManyFaultsError, match="frame worker 1"):
        scenario.play("run")
    assert not events("run", "conviction")


@pytest.mark.slow
def test_the_check_is_explained_and_is_no_warning():
    result = train(**SMALL, steps=6, workers=4, tolerate=1, attacks={1: "random,start=2"})
    assert result.model_sha256 == single_digest(**SMALL, steps=6)
    assert (result.warnings, result.stand_ins) == ([], 0)
    assert [step.get("check") for step in events(result.run_dir, "step")] == [None] * 2 + [1] * 4
    (told,) = (e["text"] for e in events(result.run_dir, "notice") if e["kind"] == "check")
    assert "50% of each batch" in told
    assert "--rebalance" in told
    assert bgc_async.audit_run(result.run_dir).describe()[0].startswith("VALID: 6 steps, ")


def test_the_audit_counts_unchecked_steps():
    audit = bgc_async.audit_run(train(**SMALL, steps=5, workers=2, tolerate=0).run_dir)
    assert audit.unchecked_steps == 5
    assert "5 unchecked" in audit.describe()[0]
    old = ROOT / "tests/fixtures/format-1/table/finished"
    spent = events(old, "conviction")[-1]["step"]
    assert bgc_async.audit_run(old).unchecked_steps == len(events(old, "step")) - spent
