"""Where an attack plug-in gets its say. An honest worker runs none of this."""

from collections.abc import Callable
from functools import partial

from ..adversaries.view import Adversary, Committed, Edit, Knowledge, View, consult_in_full
from ..coding.code import Indices
from ..coding.field import Vector
from ..models.executor import AnyInput, Executor
from ..models.task import Tick
from ..models.units import StepUnits
from ..protocol.answers import Compute, Partials
from ..protocol.workers import Query
from ..samples import Array
from ..transport.dealer import Dealer


def knowledge(
    model: Executor,
    step_input: AnyInput,
    units: StepUnits,
    visible: Indices,
    honest: Compute,
    tick: Tick,
) -> Knowledge:
    def compute(chosen: Indices, edit: Edit | None = None) -> Partials:
        if edit is None:
            return honest(chosen)
        return model.partials(step_input, units.take(chosen).edited(edit), units.step, tick)

    classes = model.spec["classes"] or units.source.classes()
    # A forward pass has no gradient, so there attacks take on the outputs.
    size = step_input.layout.gradient_size or step_input.layout.dimension
    return Knowledge(compute, visible, size, step_input.layout.scale, classes)


def consult(
    adversary: Adversary,
    view: View,
    dealer: Dealer,
    seal: Callable[[Query, Array], bytes],
    query: Query,
    honest: Vector,
) -> Array | Committed | None:
    """What the adversary answers. Whatever it sends on the wire itself is signed too."""
    dealer.seal = partial(seal, query)
    return consult_in_full(adversary, query, honest, view)
