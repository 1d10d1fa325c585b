from ..coding.field import Vector
from ..protocol.workers import Query
from .forgery import shifted
from .view import View


class Repent:
    """Add one to a coordinate of the initial response, then answer the tournament honestly.

    This would escape if the main node asked about the leaf, instead of deducing the claim.

    Example: `--attack 1,4=repent`
    """

    def respond(self, query: Query, honest: Vector, view: View) -> Vector:
        if query.coordinate is not None:
            return honest
        return shifted(honest, view.parameters - 1, 1)
