from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import View


class FalseWitness:
    """Senders lie, and witnesses send the digest that bears them out.

    Each lying sender adds 1 to its first coordinate. A witness adds Σ c · 1 over those senders,
    where c is `view.witness_weights()`. One with no sender to cover for adds 1 too.

    Example: `--attack 0,1=false-witness`
    """

    def respond(self, query: Query, honest: Vector, view: View) -> Vector:
        if query.coordinate is not None:
            return honest
        weights = view.witness_weights()
        shift = sum(weights.get(liar, 0) for liar in view.coalition) % view.modulus
        return shifted(honest, 0, shift or 1)
