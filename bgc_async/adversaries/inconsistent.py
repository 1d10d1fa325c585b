from ..coding.field import Vector
from ..protocol.workers import Query
from .forgery import shifted
from .view import View


class Inconsistent:
    """Lie at first, then give tournament answers that fit no one false gradient.

    The initial response is one too high in a coordinate. Each answer is off by −1, 0, 1 or 2,
    drawn again even when a question is repeated.

    Example: `--attack 1,4=inconsistent,seed=3`
    """

    def __init__(self, seed: int = 0) -> None:
        self.seed = abs(seed)

    def respond(self, query: Query, honest: Vector, view: View) -> Vector:
        if query.coordinate is None:
            return shifted(honest, 0, 1)
        random = view.remember("dice", lambda: view.random(self.seed, view.worker))
        return shifted(honest, 0, int(random.integers(-1, 3)))
