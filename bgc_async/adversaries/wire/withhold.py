from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import Committed, View


class Withhold:
    """Send only a digest, and stay silent when stripes are fetched.

    The digest is that of a false response, or with `lie=false` of the true one.

    Example: `--attack 3=withhold,lie=false`
    """

    def __init__(self, lie: bool = True) -> None:
        self.lie = lie

    def respond(self, query: Query, honest: Vector, view: View) -> Vector | Committed:
        if query.coordinate is not None:
            return honest
        return Committed(shifted(honest, 0, self.lie * (1 + view.worker)), None)
