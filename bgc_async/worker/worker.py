"""What a worker keeps from one request to the next: the model, its assignment and its samples."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np

from ..coding.code import Code
from ..errors import BgcError, DeviceMemoryError
from ..host.bodies import borrowed, can_borrow
from ..host.clock import Clock
from ..models.building import answer_as_new, build_model
from ..models.constants import NamedTensors
from ..models.executor import AnyInput, Executor
from ..models.executor_pool import ExecutorPool
from ..models.fingerprints import FAILED
from ..models.provenance import software
from ..models.specs import CALLS, Spec, arithmetic_of
from ..models.units import HeldUnits, StepUnits, held_units, unpack_units
from ..proofs.signing import StatementSigner
from ..samples import Array, Samples
from ..text import counted, describe, printable
from ..transport.dealer import Dealer
from ..transport.messages import (
    Ask,
    Assign,
    Done,
    Failure,
    Fetch,
    Holdings,
    Inputs,
    Message,
    Probe,
    Probed,
    Setup,
    Time,
    Timed,
    Upload,
    Work,
)
from ..transport.signatures import Signer
from .cores import WORTH_A_CORE, affordable_cores
from .options import WorkerOptions
from .step import Assignment, StepAnswers

_LEAST_TIMING_SECONDS, _SECONDS_FOR_THREE_RUNS = 0.01, 0.2
_MOST_TIMINGS = 32
_WEAK_SANDBOX = (
    "this system has no Landlock, so the sandbox stops only Python's own calls. Compiled code in "
    "the model could still {}. Run this worker as a user who owns nothing else."
)

T = TypeVar("T")


class Worker:
    """Whatever changes an input drops all that was made from it, so no statement goes stale."""

    def __init__(
        self, options: WorkerOptions, signer: Signer, dealer: Dealer, say: Callable[[str], None]
    ) -> None:
        self._options, self._signer, self._dealer, self._say = options, signer, dealer, say
        self._constants = self._streamed = np.zeros(0, dtype=np.uint8)
        self._upload: tuple[str, Array, int] | None = None
        """The array that is arriving, and how many of its rows have."""
        self._last_failure, self._cores_to_try = "", 1
        self.is_spent = False
        """Whether this process, as its own executor, has run out of device memory."""
        self._tensors = NamedTensors()
        """They outlast their model, so that the next need not be sent them again."""
        self._joined: tuple[Setup, Executor, StatementSigner | None] | None = None
        self._earlier: tuple[Setup, Executor] | None = None
        """It may serve the next setup too."""
        self._forget_model()

    @property
    def dimension(self) -> int:
        """Of the latest step."""
        return self._step.dimension if self._step else 0

    def close(self) -> None:
        """It can still be set up again."""
        self._forget_model()
        if self._earlier:
            self._earlier[1].close()
        self._earlier = None

    def _forget_model(self) -> None:
        self._earlier, self._joined = self._joined[:2] if self._joined else self._earlier, None
        self._parameters: Array | None = None
        """The latest that came, which a patch builds on."""
        self._forget_assignment()

    def _forget_assignment(self) -> None:
        self._assignment: Assignment | None = None
        self._step: StepAnswers | None = None
        self._trial: Callable[[], float] | None = None
        self._features: Array | None = None

    def reply_to(self, request: Message) -> Message | None:
        """Whatever goes wrong is reported, and the worker carries on."""
        try:
            return self.handle(request)
        except Exception as error:
            text = printable(error, 1000) if isinstance(error, BgcError) else describe(error)
            if text != self._last_failure:
                self._say(text)
            self._last_failure = text
            self.is_spent = isinstance(error, DeviceMemoryError) and not self._options.recipe
            return Failure(request.id, text)

    def handle(self, request: Message) -> Message | None:
        match request:
            case Upload():
                self._receive(request)
            case Setup():
                return self._set_up(request)
            case Assign():
                self._forget_assignment()
                code = Code(request.assignment, request.members.tolist())
                self._assignment = Assignment(*_sent(self._joined, "a model"), code)
            case Inputs():
                self._streamed = request.units
                return None
            case Probe():
                return self._probe(request)
            case Time():
                seconds = _sent(self._trial, "a probe")()
                _sent(self._joined, "a model")[1].rest()
                return Timed(request.id, seconds)
            case Work():
                self._step, work = None, self._made_whole(request)
                mine = _sent(self._assignment, "an assignment")
                if mine.setup.samples and not mine.held:
                    raise BgcError("it has not been sent all its samples")
                facts = self._streamed, self._options, self._dealer, self._take_cores
                self._step = StepAnswers(mine, work, *facts)
                return self._step.response()
            case Fetch():
                return self._computed(request.attempt).more_stripes(request)
            case Ask():
                return self._computed(request.attempt).symbol(request)
        return Done(request.id)

    def _made_whole(self, work: Work) -> Work:
        previous, self._parameters = self._parameters, None
        encoding = _sent(self._joined, "a model")[1].encoding
        if not work.patched:
            packed = encoding.received(work.parameters)
        elif work.descriptor >= 0:
            owner = _sent(self._options.main_process, "weights that it can read")
            packed = borrowed(owner, work.descriptor, work.patched).behind(work.parameters)
        else:
            packed = encoding.patched(_sent(previous, "parameters to patch"), work.parameters)
        if work.patched and encoding.name_of(packed) != work.patched:
            raise BgcError("its patched parameters are not the main node's")
        self._parameters = packed
        return replace(work, parameters=packed)

    def _computed(self, attempt: int) -> StepAnswers:
        if self._step is None or self._step.attempt != attempt:
            raise BgcError("it has not computed this attempt at the step")
        return self._step

    def _take_cores(self, step_input: AnyInput, held: StepUnits) -> None:
        """Before each step. Only the first decides."""
        _, model, _ = _sent(self._joined, "a model")
        if self._cores_to_try > 1 and isinstance(model, ExecutorPool):
            cores, self._cores_to_try, clock = self._cores_to_try, 1, self._options.clock
            model.use_cores(affordable_cores(model, step_input, held.take([0]), cores, clock))
            self._say(f"computing on {counted(model.cores, 'core')}. --threads sets the number.")
        for text in model.take_warnings():
            self._say(text)

    def _receive(self, upload: Upload) -> None:
        earlier, self._upload, part = self._upload, None, upload.part
        if not upload.start:
            earlier = upload.name, np.empty((upload.total, *part.shape[1:]), part.dtype), 0
        name, array, start = _sent(earlier, "the start of this array")
        array[start : start + len(part)] = part
        if start + len(part) < len(array):
            self._upload = name, array, start + len(part)
        elif name == "constants":
            self._forget_model()
            self._constants = array
        elif name == "tensors":
            self._tensors.deliver(array)
        elif name == "features":
            self._features = array
        else:
            self._store(Samples(_sent(self._features, "features"), array))

    def _set_up(self, setup: Setup) -> Holdings:
        self._forget_model()
        options, constants, self._constants = self._options, self._constants, np.zeros(0, np.uint8)
        spec = cast(Spec, deepcopy(setup.model))
        if setup.arithmetic != (ours := arithmetic_of(spec)):
            raise BgcError(
                f"it computes by version {ours} of the arithmetic, and the main node by version "
                f"{setup.arithmetic}. Install the same release of bgc-async on both."
            )
        model = self._executor(spec, constants, setup)
        source = options.recipe.source if options.recipe else options.source
        facts = self._signer, source, setup, constants, model
        self._joined = setup, model, StatementSigner(*facts) if setup.secret else None
        self._say(f"joining as worker {setup.worker}.")
        if "device" in spec and options.recipe:
            model.use_cores(min(model.traits.devices, options.threads or model.traits.devices))
            self._say(f"computing on {counted(model.cores, 'GPU')}.")
        elif options.threads:
            model.use_cores(options.threads)
        is_open = not options.threads and spec["kind"] == "user" and "device" not in spec
        self._cores_to_try = options.spare_cores if is_open else 1
        self._tensors = tensors = model.traits.tensors
        lacking = [name not in tensors.held for name in tensors.sizes]
        return Holdings(setup.id, np.array(lacking, bool), can_borrow(options.main_process))

    def _executor(self, spec: Spec, constants: Array, setup: Setup) -> Executor:
        options, is_signing = self._options, bool(setup.secret)
        before, pool = self._earlier or (None, None)
        is_same_run = before and (before.run, before.model) == (setup.run, setup.model)
        if is_same_run and isinstance(pool, ExecutorPool) and spec.get("call") == CALLS:
            # Each call's first step brings new constants, and a script may take long to run.
            pool.reopen(constants)
            return pool
        self.close()
        if options.recipe and spec["kind"] == "user":
            self._say("loading the model. A large one can take a few minutes.")
            options.recipe.refresh()
            pool = ExecutorPool.built(spec, options.recipe, constants, options.scratch, is_signing)
            if pool.gap:
                self._say(_WEAK_SANDBOX.format(pool.gap))
            return pool
        # The main node has the first of this machine's devices.
        model = build_model(spec, options.model, constants, seat=setup.worker + 1)
        if is_signing:
            answer_as_new(model, options.source)
        return model

    def _probe(self, request: Probe) -> Probed:
        _, model, signer = _sent(self._joined, "a model")
        step_input, self._parameters = model.unpack(request.parameters), request.parameters
        if signer:
            model.check_state(step_input, 1)
        trial = partial(model.fingerprint, step_input, unpack_units(self._streamed))
        clock = self._options.clock
        started, digest = clock(), trial()
        seconds = clock() - started
        cores = self._cores_to_try if seconds > WORTH_A_CORE else 1
        self._trial = lambda: _best_time(trial, seconds, clock) / max(cores, model.cores)
        unlike = model.unlike()
        # The probe's weights are perturbed, and so are a copy of its own.
        model.rest()
        origin = software() + f", a module that differs in {unlike}" * bool(unlike)
        if self._options.scratch and digest.startswith(FAILED):
            origin += ", in a sandbox with no files or sockets that `--no-sandbox` lifts"
        probed = Probed(request.id, digest, origin, model.traits.kernels)
        if not signer:
            return probed
        terms = signer.terms
        return replace(probed, signing_key=signer.key, code=terms.code, machine=terms.machine)

    def _store(self, samples: Samples) -> None:
        mine = _sent(self._assignment, "an assignment")
        sizes = mine.model.task.unit_sizes(mine.setup.samples)
        numbers = held_units(mine.code, mine.setup.worker, len(sizes))
        if mine.held or not len(samples.features) == len(samples.targets) == sizes[numbers].sum():
            raise BgcError("it has been sent more samples than it holds, or fewer")
        held = HeldUnits(numbers, sizes[numbers], samples, mine.model.task.inner_steps > 0)
        if mine.signer:
            mine.signer.admit(held)
        self._assignment, self._step = replace(mine, held=held, total=len(sizes)), None


def _sent(value: T | None, what: str) -> T:
    if value is None:
        raise BgcError(f"it has not been sent {what}")
    return value


def _best_time(work: Callable[[], object], first: float, clock: Clock) -> float:
    """Of a few runs, since whatever else happens can only add time."""
    seconds = [first]
    while len(seconds) < _MOST_TIMINGS:
        if sum(seconds) >= (_SECONDS_FOR_THREE_RUNS if len(seconds) < 3 else _LEAST_TIMING_SECONDS):
            break
        started = clock()
        work()
        seconds.append(clock() - started)
    return min(seconds)
