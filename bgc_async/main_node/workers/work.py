"""The frames that ask each worker for a step's work."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...coding.code import Batch
from ...coding.striping import Striping, to_table
from ...host.bodies import origin
from ...models.encoding import Patch
from ...models.executor import AnyInput
from ...models.units import StepUnits
from ...transport import messages
from ...transport.messages import Frame, Inputs, Work
from .membership import WorkerConnection


@dataclass(frozen=True, eq=False)
class StepWork:
    batch: Batch
    units: StepUnits
    input: AnyInput
    striping: Striping


class WorkFrames:
    """Workers share the frames that hold parameters, and those share the memory of the input."""

    def __init__(self, id: int, work: StepWork) -> None:
        numbers, stripes = work.units.numbers.astype(np.uint32), to_table(work.striping.due)
        self._work = work
        self._message = Work(id, work.batch.step, numbers, stripes, work.input.packed)

    @cached_property
    def _whole(self) -> list[Frame]:
        return messages.frames_of(self._message)

    def _patch(self, patch: Patch, descriptor: int = -1) -> list[Frame]:
        return messages.frames_of(
            replace(
                self._message, parameters=patch.data, patched=patch.result, descriptor=descriptor
            )
        )

    def __call__(self, connection: WorkerConnection) -> list[Frame]:
        work, patch = self._work, self._work.input.patch
        shared = origin(work.input.packed) if connection.link.can_map else None
        if patch and connection.parameters == patch.base:
            frames = self._patch(patch)
        elif patch and shared:
            connection.lent = shared[0]
            frames = self._patch(patch, connection.lent.file.descriptor)
        else:
            frames = self._whole
        connection.parameters = patch and patch.result
        if not work.units.source.is_streamed:
            return frames
        held = work.units.take(work.batch.held(connection.link.worker))
        return [*messages.frames_of(Inputs(self._message.id, held.to_bytes())), *frames]
