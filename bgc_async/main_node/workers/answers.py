"""What can be made of an `Answer` before the protocol sees it."""

from ...digests import DIGEST_BYTES, full_digest
from ...protocol.stripes import Sent
from ...protocol.workers import Malformed
from ...transport.compression import decompress_vector
from ...transport.messages import Answer, WireError
from .pace import Timing


def timing_of(answer: Answer, seconds: float, units: int, upload: int) -> Timing:
    # Whatever it claims, it computed for no longer than it was waited for. NaN counts as that.
    computing = answer.seconds if 0 <= answer.seconds <= seconds else seconds
    return Timing(seconds, units, computing, upload)


def as_sent(answer: Answer, is_whole: bool, length: int) -> Sent | Malformed:
    """If its values are coded, there must be `length` of them."""
    if len(answer.digest) not in (0, DIGEST_BYTES):
        return Malformed(f"sent a digest of {len(answer.digest)} bytes")
    values = answer.values
    if answer.factor:
        try:
            values = decompress_vector(values, answer.factor, length)
        except WireError as error:
            return Malformed(str(error))
    return Sent(full_digest([values]) if is_whole else answer.digest, values, is_whole)
