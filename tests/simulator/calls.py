"""The forward and backward steps of `protect`, with faulty workers or a dishonest main node.

The user's thread cannot run on the virtual clock. So the steps of one real loop are recorded, and
the main node of each seed is asked for them again.
"""

import random
import tempfile
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

import bgc_async
from bgc_async.digests import full_digest
from bgc_async.main_node.call_steps import CallSteps
from bgc_async.main_node.job.settings import OwnBatches
from bgc_async.main_node.opening import open_session
from bgc_async.models.building import build_model
from bgc_async.models.packing import pack, unpack
from tests.simulator.checks import IN_MEMORY, check_run, require
from tests.simulator.dishonest import mutated
from tests.simulator.modules import Stateful
from tests.simulator.scenario import Scenario, draw_scenario

MODEL = f"{Path(__file__).with_name('modules.py')}:Stateful"
SHAPING = {"model": MODEL, "micro_batch": 3, "steps": 8, "rows": 3}


@cache
def recorded():
    """The model, and the verified sum of each step. Two calls are under way at a time."""
    totals, total = [], CallSteps.total

    def noting(*arguments):
        totals.append(total(*arguments))
        return totals[-1]

    with torch.random.fork_rng(), tempfile.TemporaryDirectory(dir=IN_MEMORY) as out:
        torch.manual_seed(0)
        module, options = Stateful(), {"micro_batch": 3, "single": True, "out": out}
        optimizer = torch.optim.SGD(module.parameters(), 0.1)
        with (
            mock.patch.object(CallSteps, "total", noting),
            bgc_async.protect(module, batch_norm="micro-batch", **options) as cluster,
        ):
            for _ in range(2):
                optimizer.zero_grad()
                module(module(torch.randn(9, 3))).square().mean().backward()
                optimizer.step()
    assert [len(one.units.numbers) for one in totals] == [3] * SHAPING["steps"]
    return cluster._session.job.learner.model, totals


class Calls(Scenario):
    data = None

    async def run(self, options, host):
        (model, totals), sums = recorded(), []
        del options["steps"]
        async with open_session(OwnBatches(MODEL), options, own_loop=True, host=host) as session:
            learner = session.job.learner
            learner.model.backend.take_module()
            learner.model.backend.open(model.backend.constants)
            for one in totals:
                step_input = learner.follow(one.input.state, one.units)
                sums.append((await session.step(one.units, step_input)).values)
        history = session.journal.history
        require(all(map(np.array_equal, sums, (one.values for one in totals))), "a sum is false")
        facts = {"convicted": sorted(history.convicted), "log_head": history.head}
        return SimpleNamespace(model_sha256=full_digest(sums), **facts)


def check_calls(seed, folder):
    seen = check_run(draw_scenario(seed, Calls, SHAPING), folder)
    history = bgc_async.audit_run(folder).convictions
    seen.update(f"lie in a {recorded()[1][c['step']].input.state.kind} pass" for c in history)
    return seen + check_history(seed)


def _answer(model, packed, units):
    with suppress(Exception):
        step_input = model.unpack(packed)
        model.backend.check_state(step_input.state, len(units.numbers))
        return full_digest([model.total(step_input, units)])


def _tampered(rng, packed):
    header, arrays = unpack(packed)
    if rng.random() < 0.5:
        return pack(mutated(rng, header), arrays)
    # Something that the constants hold is withheld, or is given another value.
    name = rng.choice(list(recorded()[0].backend.base_of("")))
    if name not in header["state"]:
        header["state"][name] = rng.choice([None, ["attribute", mutated(rng, 1), 0]])
    return pack(header, arrays)


def check_history(seed):
    """Whatever it was sent before, a worker answers as a verifier's new model does, if at all."""
    rng, (model, totals), seen = random.Random(seed), recorded(), Counter()
    worker = build_model(model.spec, MODEL, model.backend.constants)
    for _ in range(6):
        one = rng.choice(totals)
        packed = _tampered(rng, one.input.packed) if rng.random() < 0.5 else one.input.packed
        if signed := _answer(worker, packed, one.units):
            verifier = build_model(model.spec, MODEL, model.backend.constants)
            truth = _answer(verifier, packed, one.units)
            require(truth in (signed, None), "an honest worker is framed by an earlier request")
        seen["true statement" if signed else "refusal"] += 1
    return seen
