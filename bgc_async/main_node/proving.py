"""Getting ready to prove lies, and telling the user where that will not be possible."""

from contextlib import suppress

from ..errors import BgcError, InputError
from ..launchers.placement import Placement
from ..models.provenance import Source, read_source
from ..proofs.kept_code import keep_code
from ..proofs.roster import Roster
from ..proofs.statements import Origin, origin_of
from ..proofs.writing import ProofWriter
from ..protocol.answers import Offload
from ..store.journal import Journal
from ..text import listed
from ..transport.identity import upgrade_command
from .job.job import Job
from .job.request import Request
from .job.settings import OwnBatches


async def open_proof_writer(
    job: Job, request: Request, placement: Placement, journal: Journal, offload: Offload
) -> ProofWriter:
    keys, header = placement.signing_keys, journal.history.header
    assert header
    assert keys is not None
    origin, script = Origin() if job.settings.is_built_in else None, None
    if source := _own_source(request):
        own = origin_of(job.executor, source)
        origin, script = (own, None) if request.factory else (None, own)
        try:
            keep_code(source)
        except BgcError as error:
            text = f"no copy of the model's code is kept, and proofs need it unedited: {error}"
            journal.notice("code", None, text)
    if older := [name for name, key in zip(placement.names or (), keys, strict=True) if not key]:
        text = (
            f"the .key files of {listed(older)} name no signing key. Those workers sign, but "
            "no stranger can check a proof against one until its owner runs "
            f"`{upgrade_command(older[0])}` and hands the file over again."
        )
        journal.notice("advice", None, text)
    writer = ProofWriter(Roster(keys, origin, job.settings.tolerate, script), header["hash"])
    if held := job.resident:
        await offload(lambda: writer.unit_digests.prepare(held))
    return writer


def _own_source(request: Request) -> Source | None:
    if request.factory:
        with suppress(InputError):
            return read_source(request.factory)
    return request.data.script if isinstance(request.data, OwnBatches) else None
