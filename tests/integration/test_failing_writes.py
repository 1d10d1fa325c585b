"""Each write of a run with a liar fails or is interrupted in turn. The run is then resumed."""

import asyncio
import errno
import os
import random
import shutil
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest

import bgc_async
from bgc_async.host.files import Folder
from bgc_async.store.folder import RunFolder
from bgc_async.transport.messages import Work
from tests.simulator.faulty import Habit
from tests.simulator.scenario import staged
from tests.support import events, mostly_long

MODEL = {"model": "mlp:3", "steps": 4, "rows": 12, "batch_size": 6}
FAULTS = ["fails once", "the disk fills", "Ctrl-C", "kill -9"]


class Killed(BaseException):
    pass


def play(**options):
    scenario = staged({1: {Work: [Habit(value="on a unit")]}}, 3, 1, MODEL, is_keyed=True)
    scenario.faulty[1].start = 2
    scenario.cluster |= options
    return scenario.play("run")[0], scenario


@contextmanager
def failing(fault, number, rng):
    """The write of that number meets the fault. Gives a list with an entry for each write."""
    writes, pwrite, is_broken = [], os.pwrite, False

    def meet(tear=lambda: None):
        nonlocal is_broken
        writes.append(None)
        if len(writes) - 1 == number:
            if fault == "Ctrl-C":
                training = (t for t in asyncio.all_tasks() if t.get_coro().__name__ == "train")
                return next(training).cancel()
            is_broken = fault != "fails once"
            tear()
        elif not is_broken:
            return None
        raise Killed if fault == "kill -9" else OSError(errno.ENOSPC, "No space left on device")

    def torn_write(descriptor, data, offset):
        meet(lambda: pwrite(descriptor, data[: rng.randrange(len(data))], offset))
        return pwrite(descriptor, data, offset)

    def free_space(folder):
        nonlocal is_broken
        is_broken &= fault == "kill -9"

    def guarded(call):
        return lambda *arguments, **options: (meet(), call(*arguments, **options))[1]

    with ExitStack() as stack:
        stack.enter_context(mock.patch("os.pwrite", torn_write))
        stack.enter_context(mock.patch.object(RunFolder, "release_reserve", free_space))
        for owner, name in (os, "fsync"), (os, "replace"), (os, "unlink"), (Folder, "open"):
            stack.enter_context(mock.patch.object(owner, name, guarded(getattr(owner, name))))
        yield writes


def outcome(result, scenario):
    audit = bgc_async.audit_run("run", expect=result.log_head, replay=True, data=scenario.data)
    assert audit.valid, audit.problem
    found = [{**one, "line": None} for one in audit.convictions]
    return result.model_sha256, result.convicted, audit.steps, audit.doubt, found


@pytest.mark.parametrize("fault", mostly_long(FAULTS, "the disk fills"))
def test_whichever_write_it_hits_the_resumed_run_equals_an_unbroken_one(fault):
    with failing(fault, -1, None) as writes:
        unbroken = play()
    expected, rng, unproved = outcome(*unbroken), random.Random(0), 0
    assert (expected[1], expected[-1][0]["signed"], len(writes) > 40) == ([1], True, True)
    for number in range(len(writes)):
        shutil.rmtree("run")
        with (
            failing(fault, number, rng),
            suppress(bgc_async.BgcError, asyncio.CancelledError, Killed),
        ):
            play()
        was_proved = bool(events("run", "proof")) or not events("run", "conviction")
        if not events("run", "run_started"):
            shutil.rmtree("run")
        found = outcome(*play(resume="run" if Path("run").exists() else None))
        if fault == "kill -9" and not was_proved:
            # The signed answers were only in memory. The conviction is kept all the same.
            unproved += 1
            found[-1][0] |= {name: expected[-1][0][name] for name in ("proof", "signed", "samples")}
        assert found == expected, f"write {number}"
        assert not list(Path("run").glob(".*")), f"write {number}"
    assert unproved < 12
