from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import Committed, View


class FalseDigest:
    """Send the digest of a false response, and true stripes when those are fetched.

    Example: `--attack 3=false-digest`
    """

    def respond(self, query: Query, honest: Vector, view: View) -> Vector | Committed:
        if query.coordinate is not None:
            return honest
        return Committed(shifted(honest.copy(), 0, 1 + view.worker), honest)
