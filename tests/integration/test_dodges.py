"""Ways to frame a worker, to stall or to escape a proof, each staged in the simulator."""

import asyncio
from contextlib import nullcontext

import pytest

import bgc_async
from bgc_async.transport.messages import Ask, Work
from tests.simulator.checks import BrokenPromiseError, check_run
from tests.simulator.faulty import LEFT_OUT, REDONE, Habit
from tests.simulator.fixes import FIXES, without
from tests.simulator.scenario import function_model, staged
from tests.support import events

LIAR = {Work: [Habit(value="on a unit")]}
VOTES = {"redundancy": 2, "leaf": "vote"}


def by_garbage():
    return staged({0: LIAR | {Ask: [Habit(value="too long")]}}, 3, 1, is_keyed=True)


def by_a_vote():
    voter = {Work: [Habit(form="failure")], Ask: [Habit(value="everywhere")]}
    return staged({0: LIAR, 3: voter}, 4, 2, is_keyed=True, **VOTES)


def by_description():
    scenario = staged({0: LIAR, 1: LIAR}, 3, 2, is_keyed=True)
    for machine in scenario.faulty.values():
        machine.describe_otherwise()
    return scenario


def with_a_stale_vote():
    """Honest worker 3 is slow once, and so is sent only the first attempt at a later step."""
    liar = {Work: [Habit(value="on a unit", moment=frozenset([LEFT_OUT, REDONE]))]}
    habits = {0: liar, 2: {Ask: [Habit(delay=0.8)]}}
    scenario = staged(habits, 4, 2, function_model("Jumpy", 12, 2), **VOTES)
    slow, scenario.is_timed = scenario.machines[3], False
    attend = slow.attend

    async def attend_late(request):
        await asyncio.sleep(1.2 if isinstance(request, Work) and not slow.work else 0)
        return await attend(request)

    slow.attend = attend_late
    return scenario


def with_late_errors():
    habits = {1: {Work: [Habit(form="failure", delay=0.7)]}}
    return staged(habits, 3, 1, function_model("Steady", 20, 3))


@pytest.mark.parametrize("is_mended", [True, False])
@pytest.mark.parametrize(
    ("fix", "stage"),
    [
        ("proof-by-garbage", by_garbage),
        ("proof-by-vote", by_a_vote),
        ("proof-by-description", by_description),
        ("stale-vote", with_a_stale_vote),
        ("free-stall", with_late_errors),
    ],
)
def test_a_promise_holds_with_its_fix_and_not_without(fix, stage, is_mended):
    breaks = pytest.raises(BrokenPromiseError, match=FIXES[fix][1])
    with nullcontext() if is_mended else breaks, without(*[fix] * (not is_mended)):
        check_run(stage(), "run")


def test_other_code_or_another_machine_is_turned_away_with_the_fix():
    scenario = by_description()
    scenario.play("run")
    told = [event["text"] for event in events("run", "notice") if event["kind"] == "incompatible"]
    assert len(told) == 2
    assert all("a lie of its could not be proved" in text for text in told)


def test_a_lie_in_a_match_and_then_silence_leave_a_log_that_the_audit_accepts():
    scenario = staged({0: LIAR, 1: {}}, 3, 2, function_model("Steady", 3, 8), is_keyed=True)
    second, attend = scenario.machines[1], scenario.machines[1].attend

    def lie_once(request):
        is_first = not second.falsehoods
        second.habits = {Ask: [Habit(value="everywhere") if is_first else Habit(form="silence")]}
        return attend(request)

    second.attend, scenario.is_timed = lie_once, False
    check_run(scenario, "run")
    assert any(match["stood_in"] for match in events("run", "match"))
    assert second.falsehoods


def test_with_no_factory_named_nobody_works_until_enough_describe_the_same_code(monkeypatch):
    monkeypatch.setattr("bgc_async.main_node.job.request.Request.factory", None)
    scenario = staged({0: LIAR}, 2, 1, is_keyed=True)
    scenario.faulty[0].describe_otherwise()
    scenario.is_timed = False
    check_run(scenario, "run")
    assert {step["decoded"] for step in events("run", "step")} == {"alone"}
    scenario = staged({0: LIAR}, 3, 1, is_keyed=True)
    scenario.faulty[0].describe_otherwise()
    scenario.is_timed = False
    check_run(scenario, "more")
    assert {tuple(step["responses"]) for step in events("more", "step")} == {("1", "2")}


@pytest.mark.parametrize("habits", [LIAR, LIAR | {Ask: [Habit(form="silence")]}])
def test_a_lie_that_needed_no_tournament_is_traced_to_one_unit_if_the_liar_answers(habits):
    scenario = staged(
        {0: habits}, 3, 1, function_model("Steady", 2, 12), is_keyed=True, redundancy=2
    )
    check_run(scenario, "run")
    assert events("run", "conviction")[0]["reason"] == "decoder"
    assert events("run", "proof")[0]["samples"] == (12 if Ask in habits else 1)


def test_the_units_that_check_a_vote_count_as_local_computations():
    scenario = staged({0: LIAR}, 4, 2, **VOTES)
    result, _ = scenario.play("run")
    assert events("run", "conviction")[0]["reason"] == "vote"
    assert (result.local_computations, events("run", "local_computation")) == (1, [])
    assert bgc_async.audit_run("run").valid
