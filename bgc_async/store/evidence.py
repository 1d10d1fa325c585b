"""The files in disputes/, from which an audit recomputes a conviction."""

from collections.abc import Mapping
from itertools import count

import numpy as np

from ..coding.code import Batch
from ..digests import vector_digest
from ..models.units import StepUnits
from ..samples import Array
from .folder import RunFolder
from .log import Record


def dispute_name(step: int, copy: int = 1) -> str:
    """A step that is computed again, or called again, may be disputed more than once."""
    return f"disputes/step-{step}{f'-{copy}' if copy > 1 else ''}.npz"


def constants_name(digest: str) -> str:
    return f"disputes/constants-{bytes.fromhex(digest).hex()}.npz"


def tensor_name(digest: str) -> str:
    return f"disputes/tensor-{bytes.fromhex(digest).hex()}.npz"


def keep_tensors(folder: RunFolder, tensors: Mapping[str, Array]) -> None:
    for digest, data in tensors.items():
        if not folder.keeps(name := tensor_name(digest)):
            folder.keep(name, {"tensor": data})


def share_runs(batch: Batch) -> list[list[int]]:
    runs: list[list[int]] = np.column_stack(np.unique(batch.shares, return_counts=True)).tolist()
    return runs


def keep_evidence(
    folder: RunFolder,
    step_units: StepUnits,
    batch: Batch,
    parameters: Array,
    constants: Array | None,
) -> Record:
    """Returns the fields of the `evidence` event. `constants` are kept unless the job has them."""
    copy = next(n for n in count(1) if not folder.keeps(dispute_name(step_units.step, n)))
    arrays = {"parameters": parameters, "units": step_units.numbers}
    facts: Record = {"copy": copy, "parameters": vector_digest(parameters)}
    if step_units.source.is_streamed:
        arrays["inputs"] = step_units.source.to_bytes()
        facts["inputs"] = vector_digest(arrays["inputs"])
    if constants is not None and len(constants):
        facts["constants"] = vector_digest(constants)
        if not folder.keeps(name := constants_name(facts["constants"])):
            folder.keep(name, {"constants": constants})
    folder.keep(dispute_name(step_units.step, copy), arrays)
    return facts | {"shares": share_runs(batch)}
