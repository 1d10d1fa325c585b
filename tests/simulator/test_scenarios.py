"""Seven ways to escape a proof, to stall for free or to frame a worker. None of them works.

`check_run` holds a run to every promise. Each test also asserts that its trick was really played.
"""

import asyncio

import pytest

from bgc_async.models import specs
from bgc_async.models.packing import pack, unpack
from bgc_async.transport.messages import Ask, Work
from tests.audit.framing import Operator
from tests.simulator.checks import check_run
from tests.simulator.faulty import LEFT_OUT, REDONE, Habit
from tests.simulator.scenario import MODELS, function_model, staged
from tests.support import PLUG_INS, events

LIAR = {Work: [Habit(value="on a unit")]}
VOTES = {"redundancy": 2, "leaf": "vote"}


def convictions():
    return {event["worker"]: event["reason"] for event in events("run", "conviction")}


def proved():
    return {event["worker"] for event in events("run", "proof")}


def test_a_liar_that_then_sends_garbage_is_still_proved_to_have_lied():
    check_run(staged({0: LIAR | {Ask: [Habit(value="too long")]}}, 3, 1, is_keyed=True), "run")
    assert (convictions(), proved()) == ({0: "malformed"}, {0})


def test_a_false_vote_is_proved_though_the_voter_signed_no_response():
    voter = {Work: [Habit(form="failure")], Ask: [Habit(value="everywhere")]}
    check_run(staged({0: LIAR, 3: voter}, 4, 2, is_keyed=True, **VOTES), "run")
    assert not any("3" in step["responses"] for step in events("run", "step"))
    assert convictions().keys() == proved() == {0, 3}


def test_a_worker_that_describes_other_code_or_another_machine_is_turned_away():
    scenario = staged({0: LIAR, 1: LIAR}, 3, 2, is_keyed=True)
    for machine in scenario.faulty.values():
        machine.describe_otherwise()
    check_run(scenario, "run")
    told = [event["text"] for event in events("run", "notice") if event["kind"] == "incompatible"]
    assert len(told) == 2
    assert all("a lie of its could not be proved" in text for text in told)


def test_an_honest_worker_that_missed_an_attempt_is_not_convicted_by_a_stale_vote():
    """Worker 3 is slow once, and so is sent only the first attempt at a later step."""
    liar = {Work: [Habit(value="on a unit", moment=frozenset([LEFT_OUT, REDONE]))]}
    habits = {0: liar, 2: {Ask: [Habit(delay=0.8)]}}
    scenario = staged(habits, 4, 2, function_model("Jumpy", 12, 2), **VOTES)
    slow, scenario.is_timed = scenario.machines[3], False
    attend = slow.attend

    async def attend_late(request):
        await asyncio.sleep(1.2 if isinstance(request, Work) and not slow.work else 0)
        return await attend(request)

    slow.attend = attend_late
    seen = check_run(scenario, "run")
    assert seen["vote"]
    assert list(convictions()) == [0]


def test_a_stall_that_ends_in_an_error_is_not_free():
    habits = {1: {Work: [Habit(form="failure", delay=0.7)]}}
    assert check_run(staged(habits, 3, 1, function_model("Steady", 20, 3)), "run")["timed run"]
    assert [step["absent"] for step in events("run", "step")] == [[1]] * 20


def test_an_honest_answer_is_not_judged_by_another_version_of_the_arithmetic(monkeypatch):
    operator = Operator(model=f"{PLUG_INS}:Sleeper", micro_batch=4)
    proofs = operator.brief().work().proofs()
    assert all(operator.verdict(proof).endswith("is true") for proof in proofs)
    monkeypatch.setitem(specs.ARITHMETIC, "user", specs.ARITHMETIC["user"] + 1)
    for proof in proofs:
        assert "cannot tell: the worker computed by version" in operator.verdict(proof)


@pytest.mark.parametrize("send", [Operator.probe, Operator.ask_for_work])
def test_what_an_earlier_request_left_in_a_module_cannot_frame_its_worker(send):
    """That request asks for a `Sequential` with two of its four layers."""
    pytest.importorskip("torch")
    operator = Operator(model=f"{MODELS.with_name('modules.py')}:Stateful", micro_batch=6).brief()
    header, arrays = unpack(operator.parameters)
    layer = ["other", [], "a part of the module"]
    fewer = {"layers._modules": ["attribute", ["dict", [layer, layer], ["'0'", "'3'"]], 0]}
    with pytest.raises(Exception, match="the module cannot take on what was sent"):
        send(operator, pack(header | {"state": header["state"] | fewer}, arrays))
    verdicts = {operator.verdict(proof) for proof in operator.work().proofs()}
    assert verdicts == {"Not proved: what this key signed is true"}
