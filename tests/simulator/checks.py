"""The promises that every seed must keep.

- The model is that of `--single`, and no honest worker is convicted.
- The audit accepts the log, and a dismissed worker does no further step.
- A keyed worker that is convicted of a false signed value has a proof that verifies.
- Beyond their credit, faulty workers cost at most half as much again as standing in for them. That
  is checked in the 40% of seeds whose honest workers are steady.
"""

import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

import bgc_async
from bgc_async.main_node.workers.setup import held_units
from bgc_async.proofs.checking import Proof
from bgc_async.proofs.files import proof_name, read_proof
from bgc_async.proofs.verify import judge
from bgc_async.store.history import recorded_code
from tests.simulator.network import signer_of, source_of

IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
_ENDINGS = "step", "attempt"


class BrokenPromiseError(AssertionError):
    pass


def require(condition, promise):
    if not condition:
        raise BrokenPromiseError(promise)


@cache
def _single_digest(kind, shaping):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        return kind(dict(shaping)).play(folder)[0].model_sha256


def check_run(scenario, folder):
    """Returns what happened, counted."""
    try:
        result, events = scenario.play(folder)
    except bgc_async.TooManyFaultsError as error:
        raise BrokenPromiseError(f"an honest worker is accused: {error}") from error
    require(scenario.faulty.keys() >= set(result.convicted), "an honest worker is accused")
    single = _single_digest(type(scenario), tuple(scenario.shaping.items()))
    require(result.model_sha256 == single, "the model is not that of --single")
    sources = {"data": scenario.data, "model": scenario.own_model} if result.convicted else {}
    audit = bgc_async.audit_run(folder, expect=result.log_head, **sources)
    require(audit.valid, f"the audit rejects the log: {audit.problem}")
    seen = Counter(f"{e['event']} {e.get('reason', '')}".strip() for e in events)
    _check_members(events)
    if scenario.is_keyed:
        for attempt in _attempts(events):
            seen["proof"] += _check_proofs(scenario, attempt, Path(folder))
    if scenario.is_timed:
        seconds, standing_in, credit = cost_of(scenario, events)
        seen["timed run"] += 1
        require(
            seconds <= 1.5 * standing_in + credit,
            f"a stall is free: {seconds:.2f} s, where standing in takes {standing_in:.2f} s, and "
            f"credits are {credit:.2f} s",
        )
    return seen


def _check_members(events):
    """One that is dismissed may finish the step that is under way, and no other."""
    leaving, gone = set(), set()
    for event in events:
        if event["event"] == "dismissed":
            leaving.add(str(event["worker"]))
        elif event["event"] == "step":
            require(gone.isdisjoint(event["responses"]), "a dismissed worker goes on working")
            gone |= leaving


def _attempts(events):
    ends = [at + 1 for at, event in enumerate(events) if event["event"] in _ENDINGS]
    return [events[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def _check_proofs(scenario, attempt, folder):
    convictions = [event for event in attempt if event["event"] == "conviction"]
    for conviction in convictions:
        worker, step = conviction["worker"], conviction["step"]
        said = {
            e.get(name, {}).get(str(worker)) for e in attempt for name in ("symbols", "responses")
        }
        has_lied = any((step, one) in scenario.faulty[worker].falsehoods for one in said)
        path = folder / proof_name(worker)
        if has_lied or conviction["reason"] != "malformed" or path.exists():
            require(path.exists(), f"a proof is dodged: there is none against worker {worker}")
            proof, source = (
                Proof(read_proof(path), signer_of(worker).public),
                source_of(scenario.own_model),
            )
            require(proof.facts["code"] == source.digest, "a proof is dodged: it names other code")
            verdict = judge(proof, source, scenario.own_model)
            require(verdict.lied, f"a proof is dodged: {verdict.sentence}")
    return sum(event["event"] == "proof" for event in attempt)


def cost_of(scenario, events):
    """The steps' seconds, what they would be if the faulty workers were known to be absent, and
    those workers' credits.

    In that run the honest workers and the main node's stand-ins compute side by side. A dispute
    adds the main node's own computing, and as long again for each of its questions.
    """
    rows, faulty, own = scenario.shaping["rows"], scenario.faulty, scenario.unit_seconds
    honest = [one.hardware for one in scenario.machines if one.number not in faulty]
    trip, standing_in, longest, began = 2 * honest[0].latency, 0.0, 0.0, None
    for attempt in _attempts(events):
        kinds, ending = Counter(event["event"] for event in attempt), attempt[-1]
        for assignment in (event for event in attempt if event["event"] == "assignment"):
            code = recorded_code(assignment)
            held = {worker: set(held_units(code, worker, rows).tolist()) for worker in code.workers}
        theirs = set().union(*(units for worker, units in held.items() if worker in faulty))
        load = max((len(units) for w, units in held.items() if w not in faulty), default=0)
        step = max(trip + load * honest[0].unit_seconds, len(theirs) * own)
        questions = sum(kinds[kind] for kind in ("match", "abandoned", "vote", "conviction"))
        standing_in += step * (1 + questions) + ending["seconds_computing"] * kinds["evidence"]
        standing_in += kinds["spot_check"] * rows * own + kinds["assignment"] * 2 * trip
        longest = max(longest, step)
        began = began or ending["at"] - ending["seconds"] - kinds["spot_check"] * rows * own
    return ending["at"] - began, standing_in, len(faulty) * max(1.0, 1.5 * longest)
