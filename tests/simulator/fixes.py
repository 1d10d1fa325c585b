"""Each of these takes a fix out of the product, to show that the simulator finds the hole."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

from bgc_async.main_node.workers.deadlines import Deadlines, Wait
from bgc_async.main_node.workers.requests import Requests
from bgc_async.proofs.roster import Roster
from bgc_async.proofs.writing import ProofWriter
from bgc_async.transport.messages import Ask, Fetch
from bgc_async.worker.worker import Worker


def _around(owner, name):
    """Replaces a method with a function that gets the original first."""
    original = getattr(owner, name)
    return lambda new: mock.patch.object(owner, name, lambda *a, **k: new(original, *a, **k))


def _stale_vote():
    """Everyone is asked, and a worker answers from any attempt at the step."""
    steps = {}

    @_around(Requests, "symbols")
    async def everyone(symbols, requests, workers, query):
        work = requests._work
        steps[work.id], asked, work.asked = query.step, work.asked, _Asking(work.asked)
        try:
            return await symbols(requests, workers, query)
        finally:
            work.asked = asked

    @_around(Requests, "_ask")
    def then_as_before(ask, requests, *question):
        work = requests._work
        work.asked = list(work.asked)
        return ask(requests, *question)

    @_around(Worker, "handle")
    def any_attempt(handle, worker, request):
        if isinstance(request, Ask | Fetch) and (step := worker._step):
            is_same_step = steps.get(request.attempt) == step.whole.step
            request = replace(request, attempt=step.attempt) if is_same_step else request
        return handle(worker, request)

    return everyone, then_as_before, any_attempt


class _Asking(list):
    def __contains__(self, worker):
        return True


def _free_stall():
    """A wait is charged only if it ends in an answer or runs out."""
    debts = {}

    @_around(Wait, "hold")
    async def hold(hold, wait, awaited, *rest):
        accounts = wait._deadlines._accounts
        for worker in awaited:
            debts.setdefault(worker, accounts[worker].credit)
        return await hold(wait, awaited, *rest)

    @_around(Requests, "take")
    def take(take, requests, connection, reply):
        before = debts.pop(worker := connection.link.worker, None)
        if before is not None and not hasattr(reply, "seal"):
            requests._deadlines._accounts[worker].credit = before
            connection.is_excused = True
        return take(requests, connection, reply)

    @_around(Requests, "end_step")
    def end_step(end_step, requests):
        for worker, connection in requests._members.connections.items():
            if vars(connection).pop("is_excused", False):
                requests._defaulted.pop(worker, None)
        return end_step(requests)

    @_around(Deadlines, "__init__")
    def afresh(init, *arguments):
        debts.clear()
        init(*arguments)

    return hold, take, end_step, afresh


def _proof_by_garbage():
    """A malformed reply ends the matter."""

    @_around(ProofWriter, "drafts")
    def drafts(drafts, writer, charge, response):
        return iter(()) if charge.reason == "malformed" else drafts(writer, charge, response)

    return [drafts]


def _proof_by_vote():
    """A proof needs a signed initial response."""

    @_around(ProofWriter, "drafts")
    def drafts(drafts, writer, charge, response):
        has_responded = any(one.query.coordinate is None for one in writer._signed[charge.worker])
        return drafts(writer, charge, response) if has_responded else iter(())

    return [drafts]


def _proof_by_description():
    """Any code and any machine may take part."""
    return [mock.patch.object(Roster, "objection", return_value=None)]


def _framing_by_downgrade():
    """A verifier judges a proof whatever arithmetic it was signed under."""
    return [mock.patch("bgc_async.proofs.verify.arithmetic_of", return_value=mock.ANY)]


def _framing_by_history():
    """A module takes on each state as it was left by the last."""
    from bgc_async.models.pytorch.replica import Replica

    @_around(Replica, "load")
    def load(load, replica, state):
        replica._as_built = mock.Mock()
        load(replica, state)

    return load, mock.patch.object(Replica, "strays", return_value=[])


FIXES = {
    "stale-vote": (_stale_vote, "an honest worker is accused"),
    "free-stall": (_free_stall, "a stall is free"),
    "proof-by-garbage": (_proof_by_garbage, "a proof is dodged"),
    "proof-by-vote": (_proof_by_vote, "a proof is dodged"),
    "proof-by-description": (_proof_by_description, "a proof is dodged"),
    "framing-by-downgrade": (_framing_by_downgrade, "an honest worker is framed"),
    "framing-by-history": (_framing_by_history, "an honest worker is framed"),
}
"""With the promise that each one keeps."""


@contextmanager
def without(*fixes):
    with ExitStack() as stack:
        for fix in fixes:
            for patch in FIXES[fix][0]():
                stack.enter_context(patch)
        yield
