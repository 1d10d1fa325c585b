"""The wire format. A message is one msgpack array:

    [{"version": 4, "kind": ..., "fields": {...}, "arrays": {name: [dtype, shape]}}, bin, ...]

Each array is a bin of little-endian bytes. Nils before a bin align it to 8 bytes, so that it is
used where it arrived, without a copy. Every version keeps the leading map and its "version".

A message is usually one frame. If the map has "long": true, its last array is cut into up to 16
bins, and the head and the bytes of each bin are frames of their own. The sender then copies
nothing, and the array may pass msgpack's limit of 4 GiB.

The main node sends one request at a time, and the worker answers with the same `id`. Any request
may be answered with `failure`. A remote worker signs its `answer` to `work` and `ask`.

- `hello`: opens each connection.
- `enrol`: in its place, under an invitation: a new worker's public keys. `done` or `stop` follows.
- `upload` → `done`: up to 4 MiB of a long array. The `constants` come before `setup`, and name
  large tensors by digest. The `tensors` that the worker lacks come after it. The `features` and the
  `targets` of the samples that it holds follow `assign`.
- `setup` → `holdings`: the model as plain values, and the version of the arithmetic; which tensors
  the worker lacks.
- `assign` → `done`: the assignment.
- `inputs`: its micro-batches for the next request, where batches travel with their step.
- `probe` → `probed`: the digest of the gradient of a unit, or of a row of one, and what selects its
  kernels. Both must equal the main node's. Also its signing key.
- `time` → `timed`: the probe's seconds, for a balanced assignment.
- `work` → `answer`: the step's parameters, terms, units and stripes; the initial response's digest,
  and this worker's stripes. Under `--compress`, a patch and coded stripes. `progress` may come
  first.
- `fetch` → `answer`: more stripes.
- `ask` → `answer`: one symbol of a tournament.
- `ping` → `done`: frees a worker that left a request unanswered.
- `stop`: the end of the run, a conviction, a dismissal or a refusal.
"""

import math
import struct
from collections.abc import Generator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, get_origin

import msgpack
import numpy as np

from ..digests import raw_bytes
from ..samples import Array

WIRE_VERSION = 4
HEADER_LIMIT = 8192
MOST_REPORTS = 64
"""Of progress, on one request."""

_DTYPES = {"|b1", "|u1", "<i4", "<i8", "<u2", "<u4", "<u8", "<f2", "<f4", "<f8"}
_NIL, _BIN32, _ARRAY16 = 0xC0, 0xC6, 0xDC
_BIN_HEAD = struct.Struct(">BI")
_MISFIT = "sent an array whose bytes do not match its shape"
_LONG_FROM, _SHORTEST_BIN, _MOST_BINS = 1 << 20, 1 << 23, 16
MOST_QUEUED = 512
"""Frames that a socket must be able to hold, so that it never drops a part of a message."""


class WireError(Exception):
    """The peer sent something that is not a message."""


class VersionError(WireError):
    def __init__(self, theirs: int) -> None:
        super().__init__(f"speaks wire version {theirs}, and this side speaks {WIRE_VERSION}")


@dataclass(frozen=True)
class Message:
    id: int


@dataclass(frozen=True)
class Hello(Message):
    """A worker's first message on each connection."""


@dataclass(frozen=True)
class Enrol(Message):
    """A guest's only message, sent under its invitation. The reply is `Done` or `Stop`."""

    key: str
    signing_key: bytes
    name: str


@dataclass(frozen=True)
class Upload(Message):
    """The next rows of the array of this name, which has `total` of them."""

    name: str
    start: int
    total: int
    part: Array


@dataclass(frozen=True)
class Setup(Message):
    worker: int
    tolerate: int
    samples: int
    """In the whole training set, or 0 if batches are streamed."""
    model: dict[str, Any]
    arithmetic: int
    run: str = ""
    secret: bytes = b""
    """Of a run whose workers sign. It salts the digests of units."""


@dataclass(frozen=True)
class Holdings(Message):
    """The reply to `Setup`: a flag for each tensor that the constants name."""

    is_lacking: Array
    can_map: bool = False
    """Whether it is on the main node's machine, and can map the memory that is shared there."""


@dataclass(frozen=True)
class Assign(Message):
    members: Array
    assignment: Array


@dataclass(frozen=True)
class Inputs(Message):
    """The units of the `Probe` or `Work` that comes right behind. It gets no reply."""

    units: Array


@dataclass(frozen=True)
class Probe(Message):
    """Asks for the digest of the gradient of the `Inputs`."""

    parameters: Array


@dataclass(frozen=True)
class Probed(Message):
    digest: str
    software: str
    kernels: str
    signing_key: bytes = b""
    code: str = ""
    machine: str = ""


@dataclass(frozen=True)
class Time(Message):
    """Asks how long the latest `Probe` takes."""


@dataclass(frozen=True)
class Timed(Message):
    seconds: float


@dataclass(frozen=True)
class Work(Message):
    """Asks for the digest of the initial response, and for some stripes of it.

    A step that is redone is another attempt, with other inputs. This `id` names the attempt.
    """

    step: int
    units: Array
    stripes: Array
    """Rows of (worker, start, stop): the coordinates that each is to send."""
    parameters: Array
    patched: bytes = b""
    """If given, `parameters` is a patch to the latest that came, and the result has this digest."""
    descriptor: int = -1
    """For a worker that `can_map`: the main node's file with the weights that the patch is to."""


@dataclass(frozen=True)
class Fetch(Message):
    """Asks for more stripes of the initial response."""

    attempt: int
    stripes: Array


@dataclass(frozen=True)
class Ask(Message):
    """Asks for one symbol."""

    attempt: int
    start: int
    stop: int
    coordinate: int


@dataclass(frozen=True)
class Answer(Message):
    values: Array
    seconds: float = 0.0
    """How long the worker says that it computed."""
    seal: bytes = b""
    """Of a worker that signs: the digest of the step's context, and the signature."""
    digest: bytes = b""
    """Of the whole initial response, if the values are only its stripes."""
    factor: int = 0
    """Unless it is 0, the values are bytes from `compression.compress_vector` with this factor."""


@dataclass(frozen=True)
class WorkProgress(Message):
    """Comes before the reply to a `Work` with local steps. It is only ever shown."""

    fraction: float


@dataclass(frozen=True)
class Ping(Message):
    """Asks whether the worker is done with the request of this id."""


@dataclass(frozen=True)
class Done(Message):
    """The request is dealt with, and has no other answer."""


@dataclass(frozen=True)
class Failure(Message):
    text: str


@dataclass(frozen=True)
class Stop(Message):
    text: str
    refused: bool
    """Whether the worker's operator has something to fix."""
    is_final: bool = True
    """False if the worker is to wait for its fleet's next run."""


_KINDS = {kind.__name__.lower(): kind for kind in Message.__subclasses__()}
_TYPES: dict[str, dict[str, Any]] = {
    name: {
        f.name: np.ndarray if f.type is Array else get_origin(f.type) or f.type
        for f in fields(kind)
    }
    for name, kind in _KINDS.items()
}
FROM_WORKERS = (Hello, Holdings, Probed, Timed, Answer, WorkProgress, Done, Failure)


Frame = bytes | memoryview


def _bins(size: int) -> list[slice]:
    """Of a long array of so many bytes."""
    each = max(_SHORTEST_BIN, -(-size // _MOST_BINS))
    return [slice(start, min(start + each, size)) for start in range(0, size, each)]


def frames_of(message: Message) -> list[Frame]:
    """They share the memory of a long array."""
    return _frames(message, WIRE_VERSION, _LONG_FROM)


def encode(message: Message, version: int = WIRE_VERSION) -> bytes:
    """In one frame."""
    return bytes(_frames(message, version, long_from=math.inf)[0])


def _frames(message: Message, version: int, long_from: float) -> list[Frame]:
    values = vars(message)
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    short, further = list(map(raw_bytes, arrays.values())), list[Frame]()
    is_long = bool(short) and len(short[-1]) >= long_from
    header = msgpack.packb(
        {
            "version": version,
            "kind": type(message).__name__.lower(),
            "fields": {name: value for name, value in values.items() if name not in arrays},
            "arrays": {n: (a.dtype.newbyteorder("<").str, a.shape) for n, a in arrays.items()},
            **({"long": True} if is_long else {}),
        }
    )
    parts, size, count = [header], 3 + len(header), 1
    if is_long:
        data = short.pop()
        for span in _bins(len(data)):
            further += _BIN_HEAD.pack(_BIN32, len(data[span])), data[span]
            count += 1
    for data in short:
        padding = -(size + _BIN_HEAD.size) % 8
        parts += [bytes([_NIL]) * padding, _BIN_HEAD.pack(_BIN32, len(data)), data]
        size += padding + _BIN_HEAD.size + len(data)
        count += padding + 1
    return [b"".join([struct.pack(">BH", _ARRAY16, count), *parts]), *further]


class Decoder:
    """Of one connection. Any bytes may be given: it raises only WireError."""

    def __init__(self) -> None:
        self.longest = math.inf
        """The most bytes that it sets aside for a long array."""
        self._reading: Generator[None, memoryview, Message] | None = None

    def feed(self, frame: Frame) -> Message | None:
        """The message, once this frame completes it."""
        reading, self._reading = self._reading, None
        try:
            if reading:
                reading.send(memoryview(frame))
            else:
                next(reading := _read(memoryview(frame), self.longest))
        except StopIteration as end:
            message: Message = end.value
            return message
        self._reading = reading
        return None


def decode(frame: Frame) -> Message:
    """A message of one frame."""
    if not (message := Decoder().feed(frame)):
        raise WireError("sent only the start of a message")
    return message


def _read(view: memoryview, longest: float) -> Generator[None, memoryview, Message]:
    # Declared lengths are capped, so that no header allocates more than it could fill.
    reader = msgpack.Unpacker(max_buffer_size=HEADER_LIMIT, max_array_len=256, max_map_len=32)
    try:
        reader.feed(view[:HEADER_LIMIT])
        reader.read_array_header()
        header = reader.unpack()
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise WireError("sent bytes that are not a msgpack message") from error
    if type(header) is not dict or type(header.get("version")) is not int:
        raise WireError("sent a message without a version")
    if header["version"] != WIRE_VERSION:
        raise VersionError(header["version"])
    kind, values, arrays = (header.get(key) for key in ("kind", "fields", "arrays"))
    if type(kind) is not str or type(values) is not dict or type(arrays) is not dict:
        raise WireError("sent a header of the wrong types")
    forms, offset = {name: _Form.of(one) for name, one in arrays.items()}, reader.tell()
    long = dict([forms.popitem()] if forms and header.get("long") is True else [])
    for name, form in forms.items():
        values[name], offset = _read_short(view, offset, form)
    types = {name: type(value) for name, value in values.items()} | dict.fromkeys(long, np.ndarray)
    if offset != len(view) or types != _TYPES.get(kind):
        raise WireError("sent a message of no known kind")
    for name, form in long.items():
        if form.size > longest:
            raise WireError("sent an array that is longer than was due")
        values[name] = yield from _read_long(form)
    return _KINDS[kind](**values)


class _Form(NamedTuple):
    dtype: str
    shape: list[int]
    size: int
    """In bytes."""

    @classmethod
    def of(cls, description: object) -> "_Form":
        match description:
            case [str(dtype), list(shape)] if (
                dtype in _DTYPES
                and len(shape) <= 6
                and all(type(length) is int and length >= 0 for length in shape)
                and math.prod(filter(None, shape)) < 1 << 40
            ):
                return cls(dtype, shape, math.prod(shape) * np.dtype(dtype).itemsize)
        raise WireError("sent an array of a wrong dtype or shape")

    def array(self, data: memoryview) -> Array:
        array = np.frombuffer(data, dtype=self.dtype).reshape(self.shape)
        return array if array.flags.aligned else array.copy()


def _read_short(view: memoryview, offset: int, form: _Form) -> tuple[Array, int]:
    padded = bytes(view[offset : offset + 7])
    offset += len(padded) - len(padded.lstrip(bytes([_NIL])))
    start = offset + _BIN_HEAD.size
    stop = start + form.size
    if stop > len(view) or _BIN_HEAD.unpack_from(view, offset) != (_BIN32, form.size):
        raise WireError(_MISFIT)
    return form.array(view[start:stop]), stop


def _read_long(form: _Form) -> Generator[None, memoryview, Array]:
    whole = memoryview(b"")
    for span in _bins(form.size):
        length, head = span.stop - span.start, (yield)
        if len(head) != _BIN_HEAD.size or _BIN_HEAD.unpack(head) != (_BIN32, length):
            raise WireError(_MISFIT)
        if len(data := (yield)) != length:
            raise WireError(_MISFIT)
        if length == form.size:
            return form.array(data)
        # Only now, so that nothing is set aside on a header's word alone.
        whole = whole or np.empty(form.size, np.uint8).data
        whole[span] = data
        del data
    return form.array(whole)
