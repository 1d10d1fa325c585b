from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import Committed, View


class SwapVector:
    """Send the digest of one false response, and stripes of another when those are fetched.

    Example: `--attack 3=swap-vector`
    """

    def respond(self, query: Query, honest: Vector, view: View) -> Vector | Committed:
        if query.coordinate is not None:
            return honest
        return Committed(shifted(honest.copy(), 0, 1 + view.worker), shifted(honest, 0, -1))
