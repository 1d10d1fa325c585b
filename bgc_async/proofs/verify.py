"""`bgc verify`: a proof's verdict, reached in a process whose time and memory are bounded.

A proof is hostile input. It holds only arrays of numbers, of at most an eighth of the free memory,
and of at most 64 MiB or 100 times the file. Only the caller's `--model` is run, in the sandbox.
"""

import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from ..errors import BgcError, DeviceMemoryError, InputError, PluginError
from ..host.child import Child
from ..host.memory import available_memory
from ..host.parcels import duplicate
from ..host.plugins import is_script
from ..host.sandbox import confine
from ..host.scratch import private_folder
from ..models import script
from ..models.building import answer_as_new, build_model
from ..models.definitions import Definition
from ..models.model import AnyModel
from ..models.provenance import Source, read_source
from ..models.specs import arithmetic_of
from ..options import POSITIVE, naming_keywords
from ..store.migrations import arithmetic
from ..text import describe, printable
from ..transport.identity import read_signing_key, upgrade_command
from .checking import Proof, Truth, require
from .explain import Wording, name_coordinate
from .files import UnprovenError, read_proof
from .kept_code import find_code
from .statements import origin_of

TIMEOUT = 600.0
_LONGEST_TIMEOUT = 1e6


@dataclass(frozen=True)
class Verdict:
    """The result of `verify_proof`. See that function for an example."""

    outcome: Literal["lied", "not proved", "cannot tell"]
    """"lied", "not proved" or "cannot tell"."""
    sentence: str
    """The reason, for a person to read."""

    @property
    def lied(self) -> bool:
        """Whether the outcome is "lied"."""
        return self.outcome == "lied"


def _unproven(error: object) -> Verdict:
    return Verdict("not proved", f"Not proved: {printable(error, 1000).rstrip('.')}.")


def _unsure(cause: str) -> Verdict:
    return Verdict("cannot tell", f"This machine cannot tell: {cause}.")


@contextmanager
def distrusting() -> Iterator[None]:
    """Whatever a file's contents make go wrong means only that it proves nothing."""
    try:
        yield
    except (UnprovenError, MemoryError, DeviceMemoryError):
        raise
    except Exception as error:
        raise UnprovenError(f"its contents do not fit together ({describe(error)})") from error


def _open(path: Path, key: bytes, model: str | None) -> tuple[Proof, Source]:
    arrays = read_proof(path)
    with distrusting():
        proof = Proof(arrays, key)
        is_built_in, code = proof.facts["model"]["kind"] == "network", proof.facts["code"]
    if is_built_in:
        return proof, Source()
    kept = find_code(str(code))
    copy = f" You have a copy of that code, which you can name as `{kept}`." if kept else ""
    if not model:
        raise InputError(
            "the proof is about a model of the user's own, and holds no code. Give the script or "
            f"the FILE.py:FACTORY that the worker ran as --model.{copy}"
        )
    if (source := read_source(model)).digest != code:
        raise InputError(
            "this --model is not the one that the worker signed for. Give the same script or "
            f"factory, unedited, beside the same files that it imports.{copy}"
        )
    return proof, source


@naming_keywords
def verify_proof(
    proof: str | os.PathLike[str],
    key: str | os.PathLike[str],
    *,
    model: str | None = None,
    arguments: Sequence[str] | None = None,
    timeout: float | None = None,
) -> Verdict:
    """Check a proof that the owner of a public key lied, as `bgc verify` does.

    Args:
        proof: A file from a run's `proofs/`. Nothing else of the run is needed.
        key: The worker's `.key` file. Take it from its owner, never from the accuser.
        model: The script or the "FILE.py:FACTORY" that the worker ran, for a model of your own.
        arguments: That script's command-line arguments.
        timeout: Seconds after which the verdict is "cannot tell" (default: 600).

    Examples:
        verdict = bgc_async.verify_proof("logs/rented/proofs/worker-2.npz", "cy.key")
        print(verdict.lied, verdict.sentence)
    """
    if not isinstance(model, str | None):
        raise InputError("a worker signs for its model's file. Name it as model='FILE.py:FACTORY'.")
    model = script.with_arguments(model, arguments)
    POSITIVE.check("--timeout", seconds := TIMEOUT if timeout is None else timeout)
    path, public = Path(proof).expanduser(), read_signing_key(Path(key).expanduser())
    if public is None:
        raise InputError(
            f"{printable(key)} names no signing key. Its owner adds that with "
            f"`{upgrade_command(Path(key).stem)}`, and the proof then needs no change."
        )
    try:
        source = _open(path, public, model)[1]
    except UnprovenError as error:
        return _unproven(error)
    with private_folder() as scratch, closing(Child([__name__], scratch)) as child:
        child.distrust()
        child.process.socket.settimeout(min(seconds, _LONGEST_TIMEOUT))
        try:
            child.call(_limit)
            variables = child.call(script.run, model, 0) if is_script(source.reference) else ""
            return Verdict(*child.call(_judge, path, public, model, variables, scratch))
        except InputError as error:
            return _unsure(printable(error, 1000).rstrip("."))
        except TimeoutError:
            return _unsure(f"computing it takes over {seconds:g} s. Raise --timeout")
        except (BgcError, MemoryError):
            return _unsure("it ran out of memory or failed while computing it")


def _limit() -> None:
    """In a process of its own, which is also the executor."""
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (available_memory(),) * 2)
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)


def _judge(
    path: Path, key: bytes, model: str | None, variables: str, scratch: str
) -> tuple[str, str]:
    try:
        proof, source = _open(path, key, model)
        verdict = judge(proof, replace(source, variables=variables), model, scratch)
    except UnprovenError as error:
        verdict = _unproven(error)
    return verdict.outcome, verdict.sentence


def _model_of(proof: Proof, source: Source, definition: Definition | None) -> AnyModel:
    model = build_model(proof.facts["model"], definition, proof.constants)
    answer_as_new(model, source)
    model.backend.tensors.supply(proof.tensors)
    model.backend.tensors.check_complete()
    return model


def judge(
    proof: Proof, source: Source, definition: str | None, scratch: str | None = None
) -> Verdict:
    """With a `scratch` folder, it confines this process before it computes."""
    with distrusting():
        spec = proof.facts["model"]
        signed, ours = proof.facts.get("arithmetic", arithmetic(spec)), arithmetic_of(spec)
        if signed != ours:
            return _unsure(
                f"the worker computed by version {printable(signed, 20)} of the arithmetic, and "
                f"this release computes by version {ours}. Use the worker's release of bgc-async"
            )
        try:
            # A script runs only once in a process.
            second = duplicate(script.reached()) if is_script(source.reference) else definition
            model, twin = (_model_of(proof, source, one) for one in (definition, second))
        except InputError as error:
            return _unsure(printable(error, 1000).rstrip("."))
        here = origin_of(model, source).machine
        if scratch:
            confine(scratch)
        try:
            truth = proof.truth(model)
        except PluginError as error:
            return _unsure(f"{printable(error, 500)}. Here it may write no file and open no socket")
        if proof.facts["format"] < model.backend.provable_from:
            return _unsure(
                f"the proof is of format {proof.facts['format']}, in which a main node could use "
                "the state that this model keeps to make a worker sign a false value"
            )
        require(false := proof.false_claims(truth), "what this key signed is true")
        if spec["kind"] != "network":
            if here != (there := proof.facts["machine"]):
                return _unsure(
                    f"it computes another value, but it is {printable(here, 500)}, and the worker "
                    f"signed on {printable(there, 500)}, which may give other bits"
                    + (". Give the script the same arguments" if source.variables else "")
                )
            if proof.truth(twin) != truth:
                return _unsure("the model gives it two different values for the same inputs")
        return Verdict("lied", _sentence(proof, model, false[0], truth))


def _sentence(proof: Proof, model: AnyModel, claim: Truth, truth: Truth) -> str:
    run = printable(str(proof.facts["run"])[:12])
    where = f"in step {proof.batch.step} of run {run}, as worker {proof.worker}"
    opening = f"The owner of this key lied: {where}, it signed"
    query = proof.query
    if query.coordinate is None:
        assert isinstance(claim, bytes)
        assert isinstance(truth, bytes)
        signed = f"a response with the digest {claim.hex()}"
        return f"{opening} {signed}, and the true response has {truth.hex()}."
    layout = {"blocks": model.unpack(proof.parameters).layout.blocks()}
    name, scale = name_coordinate(layout, query.coordinate)
    if isinstance(claim, bytes) or isinstance(truth, bytes):
        units = f"the step's units {query.start} to {query.stop - 1}"
        return f"{opening} a sum for {name} over {units} that is not the true one."
    wording = Wording(proof.facts["model"])
    coefficient = proof.batch.coefficient(proof.worker, query.start)
    said, true = wording.values([claim, truth], scale, coefficient)
    unit = f"{wording.unit} {proof.inputs.numbers[0]}"
    return f"{opening} {said} for {name} on {unit}, and the true value is {true}."
