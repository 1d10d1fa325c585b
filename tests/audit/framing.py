"""A main node that may be dishonest, driving a real worker with no socket between them."""

import json
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from bgc_async.adversaries import load_attack
from bgc_async.coding.assignments import cyclic
from bgc_async.coding.code import Code
from bgc_async.digests import array_digest, full_digest
from bgc_async.main_node.workers.setup import held_units
from bgc_async.models.executor_pool import Recipe
from bgc_async.models.provenance import Source, read_source
from bgc_async.models.specs import arithmetic_of
from bgc_async.proofs.checking import Proof
from bgc_async.proofs.files import UnprovenError
from bgc_async.proofs.roster import Roster, SigningWorker
from bgc_async.proofs.statements import SigningTerms
from bgc_async.proofs.verify import distrusting, judge
from bgc_async.proofs.writing import ProofWriter
from bgc_async.protocol.events import Conviction
from bgc_async.protocol.stripes import Sent
from bgc_async.protocol.workers import Query
from bgc_async.samples import Samples
from bgc_async.transport import messages as wire
from bgc_async.transport.signatures import Signer
from bgc_async.worker.options import WorkerOptions
from bgc_async.worker.worker import Worker
from tests.support import job_here

SIGNER = Signer("the worker's secret")
FEATURES = np.random.default_rng(0).normal(size=(24, 3)).astype(np.float32)


@cache
def job_of(**options):
    return job_here((FEATURES, FEATURES.argmax(1)), **options)


class Operator:
    """Change its attributes, and it feeds the worker those. Its proofs cite whatever it holds."""

    def __init__(self, attack=None, scratch=None, **options):
        self.name = options.get("model") if "py:" in options.get("model", "") else None
        self.source = read_source(self.name) if self.name else Source()
        options = {"model": "mlp:4", "batch_size": "full", "test_fraction": 0} | options
        self.options, self.job = options, job_of(**options)
        model, role = (
            self.job.executor,
            WorkerOptions(
                self.name,
                attack and load_attack(attack),
                source=self.source,
                recipe=scratch and Recipe(self.name),
                scratch=scratch,
            ),
        )
        self.worker = Worker(role, SIGNER, SimpleNamespace(), lambda text: None)
        self.spec, self.constants = json.loads(json.dumps(model.spec)), model.backend.constants
        self.arithmetic = arithmetic_of(self.spec)
        self.draw, learner = self.job.draw(0), self.job.learner
        self.parameters = model.pack_step(learner.state_of(learner.initial())).packed
        self.code, self.number, self.run = Code(cyclic(3, 2)), 0, "run"

    def send(self, kind, *fields):
        return self.worker.handle(wire.decode(bytearray(wire.encode(kind(1, *fields)))))

    def upload(self, **arrays):
        for name, array in arrays.items():
            self.send(wire.Upload, name, 0, len(array), array)

    def resample(self, change):
        shard = self.draw.source
        samples = Samples(change(shard.samples.features.copy()), shard.samples.targets)
        self.draw = replace(self.draw, source=replace(shard, samples=samples))

    def probe(self, parameters):
        self.send(wire.Inputs, self.job.executor.task.trial(self.draw).to_bytes())
        return self.send(wire.Probe, parameters)

    def brief(self):
        shard, self.proof_writer = self.draw.source, ProofWriter(Roster([], None, 1), self.run)
        self.proof_writer.secret = self.proof_writer.unit_digests._secret = bytes(32)
        self.upload(constants=self.constants)
        self.send(
            wire.Setup,
            self.number,
            1,
            len(shard.samples),
            self.spec,
            self.arithmetic,
            self.run,
            bytes(32),
        )
        self.send(wire.Assign, np.array(self.code.workers), self.code.matrix)
        rows = shard.take(held_units(self.code, self.number, len(shard.numbers))).samples
        self.upload(**vars(rows))
        signed = self.worker._assignment.signer.terms
        origin = signed.code, signed.machine
        terms = SigningTerms(
            self.run, self.number, self.spec, array_digest(self.constants), *origin
        )
        self.proof_writer.roster.enrol(SigningWorker(SIGNER.public, terms))
        return self

    def ask_for_work(self, parameters):
        """For the whole response, however long the parameters make it."""
        dimension = self.worker._joined[1].unpack(parameters).layout.dimension
        stripes = np.array([[self.number, 0, dimension]])
        return self.send(wire.Work, self.draw.step, self.draw.numbers, stripes, parameters)

    def work(self):
        self.batch = self.draw.batch(self.code)
        self.proof_writer.begin_attempt(1, self.batch, self.draw, self.parameters, self.constants)
        reply = self.ask_for_work(self.parameters)
        self.response = self.hear(Query(self.draw.step, 0, self.batch.units), reply)
        return self

    def hear(self, query, reply):
        sent = Sent(full_digest([reply.values]), reply.values)
        assert self.proof_writer.check(self.number, query, sent, reply.seal) is sent
        return reply.values

    def proof(self, unit=None, *spans, coordinate=5):
        """About the whole response, or about a unit, by answers for these spans."""
        self.proof_writer.begin_tournament([self.number])
        for span in spans:
            query = Query(self.draw.step, *span, coordinate)
            self.hear(query, self.send(wire.Ask, 1, *span, coordinate))
        *drafts, whole = self.proof_writer.drafts(
            Conviction(self.number, "computation", unit), self.response
        )
        return whole if unit is None else drafts[0]

    def sum(self, start, stop):
        """About one answer, for this span."""
        self.proof(None, (start, stop))
        drafts = self.proof_writer.drafts(Conviction(self.number, "malformed"), None)
        return next(one for one in drafts if list(one.get("query", ())) == [start, stop, 5])

    def proofs(self):
        """One of each kind."""
        first, *_, last = self.batch.held(self.number).tolist()
        return [
            self.proof(),
            self.proof(last, (first, last)),
            self.proof(last, (first, last + 1), (first, last)),
            self.sum(first, first + 2),
        ]

    def verdict(self, arrays, key=SIGNER.public):
        try:
            with distrusting():
                proof = Proof(arrays, key)
            return judge(proof, self.source, self.name).sentence
        except UnprovenError as error:
            return f"Not proved: {error}"
