"""The elimination tournament: from two contradicting groups to at least one liar.

Every player has a claim for the current node of the match tree, on one coordinate. At the root it
is the initial response; below, it is the first half that the player reports, or its claim for the
parent less that half. Nobody is asked twice about a node, so a liar cannot repent. The groups'
claims differ at every node on the way down, and an honest player's claim is true at all of them.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

from ..coding.field import MODULUS, inverse
from .events import Abandoned, Conviction, Dispute, Leaf, Match, Symbols, Vote
from .state import Step
from .workers import Query


async def play_tournament(step: Step, dispute: Dispute) -> list[Conviction]:
    step.record(dispute)
    step.costs.rounds += 1
    weights = [step.code.decoding_weights(group, dispute.pool) for group in dispute.groups]
    claims, start, stop = dict(dispute.symbols), 0, step.batch.units
    while stop - start > 1:
        middle = (start + stop + 1) // 2
        query = Query(step.batch.step, start, middle, dispute.coordinate)
        halves = _forced_halves(step, claims, start, middle, stop)
        players = [worker for worker in claims if worker not in halves]
        sent, stood_in, convictions = await _hear(step, players, query)
        halves |= sent | stood_in
        if convictions:
            step.record(Abandoned(start, middle, sent))
            return convictions
        ours, theirs = (step.code.decode_symbol(group, halves) for group in weights)
        descend: Literal["first", "second"] = "first" if ours != theirs else "second"
        step.record(Match(start, middle, stop, sent, stood_in, (ours, theirs), descend))
        if descend == "first":
            claims, stop = halves, middle
        else:
            claims = {worker: (claims[worker] - halves[worker]) % MODULUS for worker in claims}
            start = middle
    claims = dict(sorted(claims.items()))
    step.record(Leaf(start, claims))
    return await _judge_leaf(step, start, dispute.coordinate, claims)


def _forced_halves(
    step: Step, claims: Symbols, start: int, middle: int, stop: int
) -> dict[int, int]:
    """Answers that need no asking: a player's claim lies in the only half where it has units."""
    forced = {}
    for worker, claim in claims.items():
        if not step.batch.holds_any(worker, start, middle):
            forced[worker] = 0
        elif not step.batch.holds_any(worker, middle, stop):
            forced[worker] = claim
    return forced


async def _hear(
    step: Step, players: Sequence[int], query: Query
) -> tuple[dict[int, int], dict[int, int], list[Conviction]]:
    """What the players sent, what the main node says for absent ones, and any convictions."""
    present = [worker for worker in players if worker not in (*step.stood_in, step.check)]
    sent, convictions = await step.ask(present, query)
    for worker in present:
        if worker not in sent and not convictions:
            convictions = await step.take_over(worker)
    absent = [] if convictions else [worker for worker in players if worker not in sent]
    stood_in = {worker: int((await step.reference.stand_in(worker, query))[0]) for worker in absent}
    return sent, stood_in, convictions


async def _judge_leaf(step: Step, unit: int, coordinate: int, claims: Symbols) -> list[Conviction]:
    if step.leaf == "vote" and step.unidentified:
        claims, convictions = await _vote(step, unit, coordinate, claims)
        if convictions:
            return convictions
    value = await step.compute_locally(unit, coordinate)
    truths = {worker: step.batch.coefficient(worker, unit) * value % MODULUS for worker in claims}
    return [
        Conviction(worker, "computation", unit, coordinate, claim, truths[worker])
        for worker, claim in claims.items()
        if claim != truths[worker]
    ]


async def _vote(
    step: Step, unit: int, coordinate: int, claims: Symbols
) -> tuple[Symbols, list[Conviction]]:
    """Hear the unit's other holders. Returns all claims, and who is convicted without computing."""
    holders = step.batch.holders(unit)
    strays = [
        Conviction(worker, "non-holder", unit, coordinate, claim, 0)
        for worker, claim in claims.items()
        if claim and worker not in holders
    ]
    if strays:
        return claims, strays
    heard = step.convicted | step.stood_in | set(claims)
    query = Query(step.batch.step, unit, unit + 1, coordinate)
    votes, malformed = await step.ask([w for w in holders if w not in heard], query)
    step.record(Vote(unit, votes))
    claims = dict(sorted({**claims, **votes}.items()))
    values = {
        worker: claim * inverse(step.batch.coefficient(worker, unit)) % MODULUS
        for worker, claim in claims.items()
        if worker in holders
    }
    backers = Counter(values.values())
    outvoted = [w for w in values if len(values) - backers[values[w]] > step.unidentified]
    if len(outvoted) > step.unidentified:
        raise step.too_many_faults(f"too many holders disagree about unit {unit}")
    return claims, malformed + [
        Conviction(w, "vote", unit, coordinate, claims[w]) for w in outvoted
    ]
