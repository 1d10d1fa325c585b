"""Getting ready to prove lies, and telling the user where that will not be possible."""

from contextlib import suppress

from ..errors import InputError
from ..launchers.placement import Placement
from ..models.provenance import read_source
from ..proofs.roster import Roster
from ..proofs.statements import Origin, origin_of
from ..proofs.writing import ProofWriter
from ..protocol.answers import Offload
from ..store.journal import Journal
from ..text import listed
from ..transport.identity import upgrade_command
from .job.job import Job

_NO_FILE = (
    "the main node has no model file to hold the workers to, so it uses none of them until {} "
    "describe the same code and machine. Name the workers' factory as model='FILE.py:FACTORY'."
)


async def open_proof_writer(
    job: Job, factory: str | None, placement: Placement, journal: Journal, offload: Offload
) -> ProofWriter:
    keys, header, origin = placement.signing_keys, journal.history.header, _own_origin(job, factory)
    assert header
    assert keys is not None
    if origin is None and job.settings.workers <= 2 * job.settings.tolerate:
        journal.notice("advice", None, _NO_FILE.format(job.settings.tolerate + 1))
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


def _own_origin(job: Job, factory: str | None) -> Origin | None:
    if job.settings.is_built_in:
        return Origin()
    if factory:
        with suppress(InputError):
            return origin_of(job.executor, read_source(factory))
    return None
