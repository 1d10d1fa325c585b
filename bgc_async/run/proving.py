"""Getting ready to prove lies, and telling the user where that will not be possible."""

from contextlib import suppress

from ..cluster.placement import Placement
from ..errors import InputError
from ..job.job import Job
from ..job.settings import OBJECT
from ..legacy.rules import may_be_signed
from ..proofs.roster import Roster
from ..proofs.statements import Origin, origin_of
from ..proofs.writing import ProofWriter
from ..protocol.answers import Offload
from ..provenance import read_source
from ..record.journal import Journal
from ..text import listed
from ..transport.identity import upgrade_command

_OLD_RULES = "this run computes by rules too old to sign under, so convictions come with no proof."
_NO_FILE = (
    "the main node has no model file to hold the workers to, so a liar may describe code that "
    "nobody has, and spoil its proof. Name the workers' factory as model='FILE.py:FACTORY'."
)


async def open_proof_writer(
    job: Job, placement: Placement, journal: Journal, offload: Offload
) -> ProofWriter | None:
    if not may_be_signed(job.model.spec):
        journal.notice_once("unsigned", _OLD_RULES)
        return None
    keys, header, origin = placement.signing_keys, journal.history.header, _own_origin(job)
    assert header
    assert keys is not None
    if origin is None and job.settings.workers <= 2 * job.settings.tolerate:
        journal.notice("advice", None, _NO_FILE)
    if older := [name for name, key in zip(placement.names or (), keys, strict=True) if not key]:
        text = (
            f"the .key files of {listed(older)} name no signing key. Those workers sign, but "
            "no stranger can check a proof against one until its owner runs "
            f"`{upgrade_command(older[0])}` and hands the file over again."
        )
        journal.notice("advice", None, text)
    writer = ProofWriter(Roster(keys, origin, job.settings.tolerate), header["hash"])
    if source := job.resident:
        await offload(lambda: writer.unit_digests.prepare(source))
    return writer


def _own_origin(job: Job) -> Origin | None:
    if job.settings.is_built_in:
        return Origin()
    if job.settings.model != OBJECT:
        with suppress(InputError):
            return origin_of(job.model, read_source(job.settings.model))
    return None
