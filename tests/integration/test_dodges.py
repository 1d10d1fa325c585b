"""Disputes that take an unusual course, each staged in the simulator."""

import pytest

import bgc_async
from bgc_async.transport.messages import Ask, Work
from tests.simulator.checks import check_run
from tests.simulator.faulty import Habit
from tests.simulator.scenario import function_model, staged
from tests.support import events

LIAR = {Work: [Habit(value="on a unit")]}
VOTES = {"redundancy": 2, "leaf": "vote"}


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
