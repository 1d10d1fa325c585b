"""The truth behind each conviction, computed again from the data or from the kept inputs."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..coding.code import Batch
from ..coding.field import MODULUS
from ..digests import full_digest, vector_digest
from ..errors import BgcError, DeviceError, InputError, PluginError
from ..host.scratch import private_folder
from ..main_node.job.arrays import ArrayJob
from ..main_node.job.job import Job
from ..main_node.job.preparation import prepare
from ..main_node.job.request import UnnamedError, make_request
from ..main_node.job.settings import Settings
from ..models.building import build_model
from ..models.constants import NamedTensors
from ..models.definitions import Definition
from ..models.executor import Executor
from ..models.executor_pool import ExecutorPool, Recipe
from ..models.packing import unpack
from ..models.units import StepUnits, unpack_units
from ..proofs.explain import BY_DIGEST
from ..proofs.files import UnprovenError, proof_name, read_proof
from ..proofs.verify import distrusting
from ..protocol.answers import Compute, Encoder
from ..samples import Array
from ..store.evidence import constants_name, dispute_name, share_runs, tensor_name
from ..store.folder import RunFolder
from ..store.history import recorded_code
from ..store.log import Record
from ..store.migrations import origin
from ..text import printable
from .algebra import UnsoundError, require

_NAME_THE_MODEL = "the audit runs a model's code only when you name it with --model."
_NAME_THE_DATA = "it is no longer where the run found it, or has changed. Name it with --data."


def _is_built_in(header: Record) -> bool:
    return Settings(**header["settings"]).is_built_in


@dataclass(frozen=True)
class Sources:
    """What the auditor was given in place of what the log names."""

    data: object = None
    test_data: object = None
    model: Definition | None = None
    collate_fn: object = None

    def has_model(self, header: Record) -> bool:
        """Whether `job` would run only code that is ours, or that the auditor was given."""
        return self.model is not None or _is_built_in(header)

    def job(self, header: Record, stack: ExitStack) -> Job:
        options = {name: value for name, value in vars(self).items() if name != "data"}
        job = prepare(make_request(self.data, options, header | {"operation": {}}), stack)
        job.check_against(header)
        return job


@dataclass(frozen=True)
class _Case:
    compute: Compute
    step_units: StepUnits
    batch: Batch

    def partial(self, record: Record) -> int:
        return int(self.compute(np.array([record["unit"]])).column(record["coordinate"])[0])


class Recomputer:
    """Loads the data only when a conviction needs it, and does without if it is not at hand."""

    def __init__(
        self,
        folder: RunFolder,
        header: Record,
        job: Job | None,
        definition: Definition | None,
        stack: ExitStack,
    ) -> None:
        """The `stack` ends its processes."""
        self._stack, self._step = stack, stack.enter_context(ExitStack())
        self._folder, self._header, self._job = folder, header, job
        self._definition = job.definition if job else definition
        self.notes: dict[str, None] = {}
        self.is_off = False
        """For a run that today's rules cannot recompute."""
        self._case: _Case | None = None
        self._false_responses: dict[int, str] = {}

    @cached_property
    def job(self) -> Job | None:
        try:
            if not (self._job or _is_built_in(self._header)):
                raise UnnamedError(_NAME_THE_MODEL)
            return self._job or Sources().job(self._header, self._stack)
        except (UnnamedError, DeviceError) as error:
            self._do_without(error)
        except BgcError:
            # The reader's complaint may quote the file, and a report is made to be sent on.
            self._do_without(f"{_NAME_THE_DATA} {origin(self._header)}".strip())
        return None

    def _do_without(self, cause: object) -> None:
        self.notes[f"Convictions were not recomputed from the data: {cause}"] = None

    def _load(self, name: str, record: Record, *logged: str) -> dict[str, Array] | None:
        if not self._folder.has(name):
            self.notes["Steps whose file in disputes/ is missing were not recomputed."] = None
            return None
        try:
            arrays = self._folder.load(name)
        except InputError as error:
            raise UnsoundError(str(error)) from error
        for key in filter(record.__contains__, logged):
            require(
                vector_digest(arrays[key]) == record[key],
                f"{name} holds other {key} than were logged",
            )
        return arrays

    def open_step(self, record: Record, assignment: Record) -> None:
        self.abandon_step()
        if self.is_off:
            return
        name = dispute_name(record["step"], record["copy"])
        evidence, constants = self._load(name, record, "parameters", "inputs"), None
        if "constants" in record:
            if (
                kept := self._load(constants_name(record["constants"]), record, "constants")
            ) is None:
                return
            constants = kept["constants"]
        if evidence is None or (step_units := self._step_units(record, evidence)) is None:
            return
        batch = step_units.batch(recorded_code(assignment))
        is_batch = share_runs(batch) == record["shares"] and np.array_equal(
            step_units.numbers, evidence["units"]
        )
        require(is_batch, "these are not the units that the seed gives this step")
        try:
            executor = self._step.enter_context(closing(self._executor(constants)))
        except DeviceError as error:
            self._do_without(printable(error, 1000))
            return
        if self._complete(executor.traits.tensors):
            compute = executor.computer(executor.unpack(evidence["parameters"]), step_units)
            self._case = _Case(compute, step_units, batch)

    def _executor(self, constants: Array | None) -> Executor:
        """It is confined, since the folder may be a stranger's."""
        spec, scratch = self._header["model"]["spec"], self._step.enter_context(private_folder())
        if constants is None and self.job:
            return self.job.fresh_executor(scratch)
        if self._definition is None or spec["kind"] == "network":
            return build_model(spec)
        return ExecutorPool.built(spec, Recipe(self._definition), constants, scratch)

    def _complete(self, tensors: NamedTensors) -> bool:
        """Whether the folder has all those that the factory did not give."""
        kept = [name for name in tensors.lacking if self._folder.has(tensor_name(name))]
        loaded = (self._load(tensor_name(name), {}) or {} for name in kept)
        tensors.supply(arrays["tensor"] for arrays in loaded)
        require(
            tensors.held.keys() >= set(kept), "a tensor in disputes/ is not the one of its name"
        )
        for path in sorted(self._folder.path.glob(proof_name("*"))):
            # A damaged proof is found where the log names it.
            with suppress(UnprovenError), distrusting():
                arrays = read_proof(path) if tensors.lacking else {}
                tensors.supply(unpack(arrays["tensors"])[1] if "tensors" in arrays else [])
        try:
            tensors.check_complete()
        except InputError as error:
            self._do_without(error)
        return not tensors.lacking

    def _step_units(self, record: Record, evidence: dict[str, Array]) -> StepUnits | None:
        if "inputs" not in record:
            return self.job.draw(record["step"]) if self.job else None
        if self._definition is None:
            self._do_without(_NAME_THE_MODEL)
            return None
        if self._job and (drawn := self._job.draw(record["step"]).source).is_streamed:
            is_drawn = vector_digest(drawn.to_bytes()) == record["inputs"]
            require(is_drawn, "these are not the inputs that the Dataset gives this step")
        streamed = unpack_units(evidence["inputs"])
        return streamed.as_step(record["step"])

    @contextmanager
    def if_possible(self) -> Iterator[None]:
        """In the sandbox, a model that needs to write a file fails."""
        try:
            yield
        except PluginError as error:
            self._do_without(f"{printable(error, 300)}. Here it may write no file.")
            self.abandon_step()

    def check_computation(self, record: Record) -> None:
        if self._case:
            is_true = self._case.partial(record) % MODULUS == int(record["value"])
            require(is_true, "the data gives another partial gradient than the main node logged")

    def confirms_digest(self, record: Record) -> bool:
        """Whether the conviction is for a false digest, and has been recomputed."""
        if not (case := self._case) or record["reason"] not in BY_DIGEST:
            return False
        truth = full_digest([Encoder(case.batch, record["worker"], case.compute).response])
        is_false = truth != bytes.fromhex(record["digest"])
        require(is_false, f"the data shows that worker {record['worker']} was right")
        return True

    def true_symbol(self, record: Record) -> int | None:
        """What a convicted worker should have sent, or None if that cannot be recomputed."""
        if not (case := self._case) or record["reason"] in ("malformed", *BY_DIGEST):
            return None
        worker = record["worker"]
        if "unit" in record:
            unit = int(case.step_units.numbers[record["unit"]])
            is_named = record["training_unit"] == unit
            if "row" in record and isinstance(self.job, ArrayJob):
                is_named &= record["row"] == self.job.dataset.train_rows[unit]
            require(is_named, "it names another sample than the disputed one")
            truth = case.batch.coefficient(worker, record["unit"]) * case.partial(record) % MODULUS
        else:
            response = Encoder(case.batch, worker, case.compute).response
            truth = int(response[record["coordinate"]])
            self._false_responses[worker] = vector_digest(response)
        require(truth != int(record["claimed"]), f"the data shows that worker {worker} was right")
        require(truth == int(record.get("expected", truth)), "the data gives another true value")
        return truth

    def close_step(self, record: Record) -> None:
        for worker, honest in self._false_responses.items():
            sent = record["responses"].get(str(worker), honest)
            require(sent != honest, f"worker {worker} is convicted of a response that was right")
        self.abandon_step()

    def abandon_step(self) -> None:
        self._step.close()
        self._case, self._false_responses = None, {}
