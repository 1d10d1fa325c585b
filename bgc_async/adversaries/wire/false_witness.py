from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import View


class FalseWitness:
    """Lie in the first stripe, or send a digest that supports the workers who do.

    Each liar that sends the first coordinate adds 1 to it. Any other adds Σ c · 1 over those
    senders, where c is `view.witness_weights()`. One with no sender to cover for adds 1 too.

    Example: `--attack 0,1=false-witness`
    """

    def respond(self, query: Query, honest: Vector, view: View) -> Vector:
        if query.coordinate is not None:
            return honest
        weights = view.witness_weights()
        shift = sum(weights.get(liar, 0) for liar in view.coalition) % view.modulus
        return shifted(honest, 0, shift or 1)
