from ...coding.field import Vector
from ...protocol.workers import Query
from ..forgery import shifted
from ..view import Committed, View


class FalseStripe:
    """Add 1 to one coordinate in one stripe.

    `where` is own (a stripe that this worker sends), other (one that only its digest covers), or
    hidden (its own, under the digest of the true response).

    Example: `--attack 3=false-stripe,where=hidden`
    """

    def __init__(self, where: str = "own") -> None:
        if where not in ("own", "other", "hidden"):
            raise ValueError("where must be own, other or hidden")
        self.where = where

    def respond(self, query: Query, honest: Vector, view: View) -> Vector | Committed:
        if query.coordinate is not None:
            return honest
        own = view.stripes(view.worker) or [range(1)]
        if self.where == "other":
            at = own[0].start - 1 if own[0].start else own[0].stop % len(honest)
        else:
            at = int(view.random(view.worker).integers(own[0].start, own[0].stop))
        false = shifted(honest.copy(), at, 1)
        return Committed(honest, false, sends_stripes=True) if self.where == "hidden" else false
