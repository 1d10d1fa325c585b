"""What faulty workers can cost in time, in whole runs on the simulator's virtual clock."""

import asyncio
from dataclasses import replace

import pytest

from bgc_async.transport.messages import Answer, Fetch, Setup, Work
from tests.simulator.checks import check_run
from tests.simulator.faulty import EVASIONS, SETUP, Habit
from tests.simulator.network import Machine
from tests.simulator.scenario import function_model, staged
from tests.support import events, mostly_long

SILENT = {Work: [Habit(form="silence")]}


def long_run(habits, workers, tolerate, steps=60, **options):
    return staged(habits, workers, tolerate, function_model("Steady", steps, workers), **options)


def silent_in(steps, scenario):
    """Worker 0, which must be a faulty one, answers nothing in these steps."""
    machine, attend = scenario.faulty[0], scenario.faulty[0].attend

    def attend_or_not(request):
        is_silent = isinstance(request, Work) and request.step in steps
        machine.habits = SILENT if is_silent else {}
        return attend(request)

    machine.attend, scenario.is_timed = attend_or_not, False
    return scenario


def assigned():
    return [event["workers"] for event in events("run", "assignment")]


def stood_in_for():
    return [step["absent"] for step in events("run", "step")]


@pytest.mark.parametrize("delay", mostly_long([0, 0.09, 0.25, 0.7, 30], quick=[0.7]))
@pytest.mark.parametrize("form", [*EVASIONS, "as asked"])
@pytest.mark.parametrize("redundancy", [1, 2])
def test_no_way_of_ending_a_wait_is_free(form, delay, redundancy):
    habits = {kind: [Habit(form=form, delay=delay)] for kind in (Work, Fetch)}
    assert check_run(long_run({1: habits}, 3, 1, redundancy=redundancy), "run")["timed run"]


@pytest.mark.parametrize("form", ["failure", "silence"])
def test_nor_is_a_rare_stall(form):
    habits = {Work: [Habit(0.05, form=form, delay=0.9)]}
    assert check_run(long_run({1: habits}, 3, 1, 150, unit_seconds=0.005), "run")["timed run"]


def test_fast_workers_cannot_have_honest_ones_shunned():
    scenario = long_run({0: {}, 1: {}}, 4, 2, 30)
    for machine in scenario.faulty.values():
        machine.hardware = replace(machine.hardware, unit_seconds=1e-6)
    scenario.play("run")
    assert stood_in_for() == [[]] * 30


def test_a_hiccup_is_waited_out():
    long_run({0: {Work: [Habit(0.04, delay=0.8)]}}, 3, 1).play("run")
    assert next(step for step in events("run", "step") if step["seconds"] > 0.2)["absent"] == []


def test_a_step_of_ten_minutes_needs_no_timeout():
    long_run({}, 3, 1, 3, unit_seconds=300).play("run")
    assert stood_in_for() == [[]] * 3


@pytest.mark.parametrize("is_keyed", [False, True])
def test_workers_that_load_for_minutes_are_waited_for(monkeypatch, is_keyed):
    compute = Machine.compute

    async def slowly(machine, request, unit_seconds):
        await asyncio.sleep(isinstance(request, Setup) * (400 if machine.number else 0))
        return await compute(machine, request, unit_seconds)

    monkeypatch.setattr(Machine, "compute", slowly)
    long_run({}, 3, 1, 3, is_keyed=is_keyed).play("run")
    assert stood_in_for() == [[]] * 3


def test_speeds_are_known_from_a_long_probe_alone():
    scenario = long_run({}, 4, 1, 2, unit_seconds=20, assignment="balanced")
    for machine in scenario.machines[2:]:
        machine.hardware = replace(machine.hardware, unit_seconds=10)
    scenario.play("run")
    slowness = events("run", "assignment")[0]["slowness"]
    assert slowness["0"] / slowness["3"] == pytest.approx(2, rel=0.05)


def test_when_all_slow_down_all_are_waited_for_again(monkeypatch):
    compute = Machine.compute

    def slower(machine, request, unit_seconds):
        return compute(
            machine, request, unit_seconds * (40 if getattr(request, "step", 0) > 4 else 1)
        )

    monkeypatch.setattr(Machine, "compute", slower)
    scenario = long_run({}, 5, 1, 40)
    scenario.unit_seconds = 2.0
    scenario.play("run")
    assert not any(stood_in_for()[10:])


@pytest.mark.parametrize("quickest", range(3))
def test_nor_are_they_kept_in_debt_when_every_link_slows(monkeypatch, quickest):
    answer = Machine.answer

    def then_slow(machine, message):
        answer(machine, message)
        if machine.work and machine.work.step == 10:
            latency = 0.45 if machine.number == quickest else 0.6
            machine.hardware = replace(machine.hardware, latency=latency)

    monkeypatch.setattr(Machine, "answer", then_slow)
    long_run({}, 3, 1, 30, unit_seconds=0.001).play("run")
    assert not any(stood_in_for()[20:])


@pytest.mark.parametrize("shortest", [1, 1 << 14], ids=["striped", "whole"])
@pytest.mark.parametrize(("workers", "tolerate"), [(2, 1), (3, 1), (6, 2)])
def test_nor_when_only_their_uploads_slow(monkeypatch, workers, tolerate, shortest):
    answer = Machine.answer

    def then_slow(machine, message):
        if machine.work and machine.work.step == 10:
            machine.hardware = replace(machine.hardware, upload=0.5)
        answer(machine, message)

    monkeypatch.setattr(Machine, "answer", then_slow)
    monkeypatch.setattr("bgc_async.coding.striping.SHORTEST", shortest)
    long_run({}, workers, tolerate, 40, unit_seconds=0.001).play("run")
    assert any(stood_in_for()[10:20])
    assert not any(stood_in_for()[20:])


def test_one_that_takes_its_samples_drop_by_drop_does_not_hold_up_the_start(monkeypatch):
    monkeypatch.setattr("bgc_async.main_node.workers.setup._CHUNK_BYTES", 1)
    shaping = function_model("Steady", 1, 12)
    scenario = staged({2: {SETUP: [Habit(delay=1.2)]}}, 3, 1, shaping, is_keyed=True, timeout=5)
    (step,) = (event for event in scenario.play("run")[1] if event["event"] == "step")
    assert (step["absent"], 5 < step["at"] < 7) == ([2], True)


@pytest.mark.parametrize("redundancy", [1, 2])
def test_a_slow_uplink_is_soon_spared_its_stripes(monkeypatch, redundancy):
    answer = Machine.answer

    def slowly(machine, message):
        is_upload = machine.number == 1 and isinstance(message, Answer) and message.values.size
        machine.loop.call_later(0.8 * bool(is_upload), answer, machine, message)

    monkeypatch.setattr(Machine, "answer", slowly)
    long_run({}, 3, 1, 120, redundancy=redundancy).play("run")
    late = events("run", "step")[60:]
    assert sum(bool(step["absent"]) or step["seconds"] > 0.3 for step in late) <= 3


def test_a_staller_cannot_hide_behind_a_slow_uplink_that_is_spared():
    scenario = long_run({2: {Work: [Habit(delay=1.5)]}}, 3, 1, 150, redundancy=2)
    slow = scenario.machines[1]
    slow.hardware = replace(slow.hardware, upload=0.5)
    scenario.play("run")
    assert sum(step["seconds"] > 1 for step in events("run", "step")[50:]) <= 10


def test_stragglers_within_the_redundancy_are_not_waited_for():
    result, _ = long_run({0: SILENT}, 4, 1, redundancy=2).play("run")
    assert [step["late"] for step in events("run", "step")] == [[0]] * 60
    assert (result.stand_ins, result.warnings) == (0, [])


def test_a_staller_is_not_waited_for_in_every_step_and_can_return():
    check_run(silent_in(range(30), long_run({0: {}}, 3, 1)), "run")
    assert stood_in_for()[:30] == [[0]] * 30
    assert any("0" in step["responses"] for step in events("run", "step")[30:])
    late = [e for e in events("run", "notice") if (e["kind"], e["worker"]) == ("late", 0)]
    assert late[-1]["count"] <= 5


def test_when_nearly_all_are_silent_the_first_step_does_not_take_the_whole_patience():
    long_run(dict.fromkeys(range(6), SILENT), 7, 2, 2).play("run")
    first = events("run", "step")[0]
    assert first["absent"] == list(range(6))
    assert first["seconds"] < 30


def test_rebalancing_notices_an_absence_that_redundancy_hides():
    scenario = long_run({0: {Work: [Habit(delay=100)]}}, 4, 1, redundancy=2, rebalance=True)
    check_run(scenario, "run")
    assert assigned()[1] == [1, 2, 3]


def test_rebalancing_takes_a_returning_worker_back():
    check_run(silent_in(range(5, 40), long_run({0: {}}, 3, 1, 150, rebalance=True)), "run")
    assert (assigned()[1], assigned()[-1]) == ([1, 2], [0, 1, 2])


def test_a_worker_that_only_reports_errors_is_absent():
    check_run(long_run({1: {Work: [Habit(form="failure")]}}, 4, 1, rebalance=True), "run")
    assert assigned()[1] == [0, 2, 3]
