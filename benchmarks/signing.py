"""The CPU that signing adds to a clean step. A race could not show it beside its own noise."""

import statistics
import time
from contextlib import ExitStack

import numpy as np

from bgc_async.coding.assignments import cyclic, shares_of
from bgc_async.coding.code import Batch, Code
from bgc_async.digests import full_digest
from bgc_async.main_node.job.preparation import prepare
from bgc_async.main_node.job.request import make_request
from bgc_async.models.provenance import Source
from bgc_async.models.specs import arithmetic_of
from bgc_async.proofs.roster import Roster, SigningWorker
from bgc_async.proofs.signing import StatementSigner
from bgc_async.proofs.writing import ProofWriter
from bgc_async.protocol.stripes import Sent
from bgc_async.protocol.workers import Query
from bgc_async.transport.messages import Setup
from bgc_async.transport.signatures import Signer

from .sizes import Sizes, images

WORKERS, TOLERATE, STEPS = 8, 2, 30


def signing(sizes: Sizes) -> float:
    """Seconds: all that the reference job's workers and main node do only because of it."""
    options = {"model": sizes.model, "batch_size": sizes.batch, "test_fraction": 0}
    job = prepare(make_request(images(sizes.fashion), options), ExitStack())
    model, code = job.executor, Code(cyclic(WORKERS, TOLERATE + 1, 0))
    given, constants = job.learner.step_input(job.learner.initial()), np.zeros(0, np.uint8)
    response = np.ones(given.layout.dimension, np.uint64)
    # A worker digests its response whether it signs or not.
    sent, total = Sent(full_digest([response]), response), len(job.held.numbers)
    proof_writer, signatories = ProofWriter(Roster([None] * WORKERS, None, TOLERATE), "run"), []
    for worker in code.workers:
        setup = Setup(
            0,
            worker,
            TOLERATE,
            total,
            model.spec,
            arithmetic_of(model.spec),
            proof_writer.run,
            proof_writer.secret,
        )
        signatories.append(
            one := StatementSigner(Signer(str(worker)), Source(), setup, constants, model)
        )
        proof_writer.roster.enrol(SigningWorker(one.key, one.terms))
    seconds = []
    for step in range(STEPS):
        draw = job.draw(step)
        batch = Batch(step, code, shares_of(draw.numbers, total, code.shares))
        query, started = Query(step, 0, batch.units), time.process_time()
        proof_writer.begin_attempt(step, batch, draw, given.packed, constants)
        for worker, one in enumerate(signatories):
            seal = one.open_step(step, batch, draw.source, draw.numbers, total, given)
            assert proof_writer.check(worker, query, sent, seal(query, sent.digest)) is sent
        seconds.append(time.process_time() - started)
    return statistics.median(seconds)
