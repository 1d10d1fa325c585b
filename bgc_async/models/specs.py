"""Plain values that describe a model. They are sent to workers, logged and signed for."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

WHOLE_BATCH = "loss(module, batch)"
"""The `call` of a loss that takes the module."""
CALLS = "calls"
"""The `call` of `protect`, whose steps are the passes of the module's own calls."""

ARITHMETIC = {"network": 1, "user": 1, CALLS: 2}
"""For each kind of model, the version of how a unit's inputs become integers.

Raise it whenever the same inputs would give other integers, as after a change to a rounding or a
seed. Workers sign it, so that no later release calls an honest answer a lie.
"""
OF_THE_DEVICE = "device", "hardware", "switches", "needs_like_cpus"
"""Without these keys, a spec describes the same model on the CPU."""


class LocalSpec(TypedDict):
    steps: int
    islands: int
    batch: int
    """An island's samples in each inner step."""
    size: int
    """The samples of a typical island."""
    optimizer: str
    lr: float
    outer_lr: float
    outer_momentum: float
    compress: NotRequired[Literal[True]]


class NetworkSpec(TypedDict):
    kind: Literal["network"]
    widths: list[int]
    classes: int
    feature_limit: float
    error_limit: int
    seed: int
    local: NotRequired[LocalSpec]


class UserSpec(TypedDict):
    kind: Literal["user"]
    seed: int
    micro_batch: int
    classes: int
    outputs: int
    feature_shape: list[int]
    feature_dtype: str
    image_shape: list[int]
    portable: NotRequired[Literal[True]]
    local: NotRequired[LocalSpec]
    call: NotRequired[str]
    """How a streamed batch is given to the module."""
    device: NotRequired[str]
    """Its kind, unless that is the CPU. It is empty until a factory has shown where it builds."""
    # The main node finds the rest by trying the model.
    hardware: NotRequired[str]
    """What each machine's device must be, to give the same bits."""
    switches: NotRequired[dict[str, bool]]
    """The device's settings of precision. Under `protect`, each call has its own instead."""
    needs_like_cpus: NotRequired[Literal[True]]
    """If a pass on a device also does float arithmetic on the CPU."""
    input_shape: NotRequired[list[int]]
    layout: NotRequired[str]


Spec = NetworkSpec | UserSpec
"""Plain values that, with the user's code if any, rebuild a model. Sent to workers, and logged."""


def micro_batch_of(spec: Spec) -> int:
    return spec["micro_batch"] if spec["kind"] == "user" else 1


def arithmetic_of(spec: Mapping[str, Any]) -> int:
    return ARITHMETIC[CALLS if spec.get("call") == CALLS else spec["kind"]]
