"""Calling functions in a child process, which can keep objects from one call to the next.

A request is a pickle, and so is a reply until the child is confined. From then on its replies may
hold only plain values and arrays, since it works on a stranger's values.
"""

import builtins
import io
import itertools
import os
import pickle
import socket
import struct
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..errors import BgcError, DeviceMemoryError
from ..samples import Array
from ..text import printable
from . import bodies, sandbox, shared_memory
from .allocator import keeping_freed_memory, zeros
from .fork_server import Process
from .mappings import File
from .parcels import TWINS, Packer
from .shared_memory import SharedBytes

_HEAD = struct.Struct("<QI")
"""The bytes of a message's pickle, and the number of its files. Its arrays follow both."""
_FILES_AT_ONCE = 200
_RESULT, _ERROR, _TICK = range(3)


class ChildEndedError(BgcError):
    """The process died, and all that it kept is lost."""


@dataclass(frozen=True, eq=False)
class Remote:
    """An object in a child. As an argument it stands for that object, which lives as long."""

    key: int


@dataclass(frozen=True)
class Kept:
    """In a child's result, it arrives as a `Remote`."""

    value: object


class Tick:
    """As an argument, it becomes a function that calls the `tick` of `Child.receive`."""


class _GivenUpError(BgcError):
    pass


def _place_in_a_body(array: Array) -> tuple[bodies.Body, int] | None:
    return bodies.origin(array) if array.dtype == np.uint8 and array.strides == (1,) else None


class _Channel:
    """One end of the socket."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket, self.is_wary = connection, False
        self.kept: dict[int, object] = {}
        self.dropped: list[int] = []
        self._keys = itertools.count()

    def send(self, message: object) -> None:
        arrays: list[Array] = []
        files: dict[int, int] = {}

        def place(value: Any) -> object:
            kind = type(value)
            if kind is np.ndarray and (found := _place_in_a_body(value)):
                body, start = found
                file, head = files.setdefault(body.file.descriptor, len(files)), max(0, -start)
                return "body", body.digest, file, value[:head].tobytes(), start + head, len(value)
            if kind is np.ndarray and value.dtype.kind in "biufc":
                arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
                return "array", value.dtype.str, value.shape
            if kind is SharedBytes:
                file = files.setdefault(value.file.descriptor, len(files))
                return "shared", value.digest, file, value.start, value.size
            if kind is Kept:
                self.kept[key := next(self._keys)] = value.value
                return "kept", key
            if kind is Remote:
                return "remote", value.key
            return ("tick",) if kind is Tick else TWINS.name_of(value)

        Packer(stream := io.BytesIO(), place).dump(message)
        self.socket.sendall(_HEAD.pack(stream.tell(), len(files)) + stream.getvalue())
        for start in range(0, len(files), _FILES_AT_ONCE):
            socket.send_fds(self.socket, [b"."], list(files)[start:][:_FILES_AT_ONCE])
        for array in filter(len, arrays):
            self.socket.sendall(array.data)

    def receive(self) -> Any:
        size, count = _HEAD.unpack(self._read(_HEAD.size).data)
        unpickler = _Unpickler(io.BytesIO(self._read(size).data))
        unpickler.channel, unpickler.files = self, []
        while len(unpickler.files) < count and not self.is_wary:
            if not (descriptors := socket.recv_fds(self.socket, 1, _FILES_AT_ONCE)[1]):
                raise EOFError
            unpickler.files += map(File, descriptors)
        return unpickler.load()

    def _read(self, size: int) -> Array:
        room = (data := zeros(size)).data
        while room:
            if not (count := self.socket.recv_into(room, 0, socket.MSG_WAITALL)):
                raise EOFError
            room = room[count:]
        return data

    def found(self, files: list[File], kind: str, *facts: Any) -> object:
        match kind:
            case "array" if (dtype := np.dtype(facts[0])).kind in "biufc":
                size = dtype.itemsize * int(np.prod(facts[1]))
                return self._read(size).view(dtype).reshape(facts[1])
            case "kept":
                weakref.finalize(remote := Remote(facts[0]), self.dropped.append, facts[0])
                return remote
            case _ if self.is_wary:
                raise pickle.UnpicklingError("a confined process sent more than plain values")
            case "shared":
                return shared_memory.inherited(facts[0], files[facts[1]], *facts[2:])
            case "body":
                digest, file, head, start, length = facts
                body = bodies.inherited(digest, files[file])
                whole = body.behind(np.frombuffer(head, np.uint8)) if head else body.view()
                return whole[start : start + length]
            case "remote":
                return self.kept[facts[0]]
            case "tick":
                return self._tick
        return TWINS.original(*facts)

    def _tick(self) -> None:
        self.send((_TICK, None))
        if not self.receive():
            raise _GivenUpError


class _Unpickler(pickle.Unpickler):
    channel: _Channel
    files: list[File]

    def persistent_load(self, name: Any) -> object:
        return self.channel.found(self.files, *name)

    def find_class(self, module: str, name: str) -> Any:
        if self.channel.is_wary:
            raise pickle.UnpicklingError("a confined process sent more than plain values")
        return super().find_class(module, name)


class Child:
    def __init__(
        self, libraries: Collection[str] = (), folder: str | None = None, name: str = "bgc-executor"
    ) -> None:
        """The arguments are those of `Process`."""
        self.process = Process(__name__, name, libraries, folder)
        self._channel, self._turn = _Channel(self.process.socket), threading.Lock()
        self._finalizer = weakref.finalize(self, self.process.close)

    @property
    def is_open(self) -> bool:
        return self._finalizer.alive

    def close(self) -> None:
        self._finalizer()

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """The function must be one of this package's. The user's code travels in a `Parcel`."""
        with self._turn:
            self.send(function, *arguments)
            return self.receive()

    def keep(self, function: Callable[..., Any], *arguments: object) -> Remote:
        remote: Remote = self.call(_keep, function, *arguments)
        return remote

    def become(self, function: Callable[..., None], *arguments: object) -> None:
        """The process runs it, and then exits. Nothing waits for that."""
        self.send(_last, function, *arguments)

    def distrust(self) -> None:
        """From now on, its replies may hold only plain values and arrays."""
        self._channel.is_wary = True

    def confine(self, scratch: str) -> str:
        """For good. Returns what is not enforced here, in words."""
        self.distrust()
        return str(self.call(sandbox.confine, scratch))

    def send(self, function: Callable[..., Any], *arguments: object) -> None:
        """The first half of a call."""
        dropped = self._channel.dropped
        try:
            self._channel.send(([dropped.pop() for _ in range(len(dropped))], function, arguments))
        except OSError:
            raise self._ended() from None
        except KeyboardInterrupt:
            self.close()
            raise

    def receive(self, tick: Callable[[], None] | None = None) -> Any:
        """The second half. If `tick` raises, the child gives up its work first."""
        failure: BaseException | None = None
        try:
            while (reply := self._channel.receive())[0] == _TICK:
                try:
                    if tick:
                        tick()
                except Exception as error:
                    failure = error
                self._channel.send(failure is None)
        except (EOFError, ConnectionError):
            raise self._ended() from None
        except BaseException:
            self.close()
            raise
        if failure or reply[0] == _ERROR:
            failure = failure or _rebuilt(not self._channel.is_wary, *reply[1])
            if isinstance(failure, DeviceMemoryError):
                self.close()
            raise failure
        return reply[1]

    def _ended(self) -> ChildEndedError:
        self.close()
        status = self.process.wait()
        cause = "Memory may have run out" if status == -9 else "The model may have crashed it"
        return ChildEndedError(f"the process that computes ended with status {status}. {cause}.")


def _keep(function: Callable[..., Any], *arguments: object) -> Kept:
    return Kept(function(*arguments))


def _last(function: Callable[..., None], *arguments: object) -> NoReturn:
    try:
        function(*arguments)
    except (Exception, KeyboardInterrupt):
        traceback.print_exc()
        sys.exit(1)
    sys.exit(0)


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)


def _rebuilt(is_trusted: bool, names: list[str], text: str, trace: str) -> BaseException:
    """As the nearest class that is built in or ours."""
    known = vars(builtins) | {kind.__name__: kind for kind in _subclasses(BgcError)}
    base = BaseException if is_trusted else Exception
    kinds = (known.get(name) for name in names)
    kind: Any = next((k for k in kinds if isinstance(k, type) and issubclass(k, base)), BgcError)
    error: BaseException = kind.__new__(kind, text)
    lines = (printable(line, 1000) for line in trace.splitlines())
    error.__cause__ = RuntimeError("\n".join(["in the process that computes:", *lines]))
    return error


def main(connection: socket.socket) -> None:
    """In the child."""
    global _to_parent
    _to_parent = _Channel(connection)
    with keeping_freed_memory(), suppress(EOFError, ConnectionError):
        while True:
            _answer(_to_parent)


_to_parent: _Channel


def stay(result: object) -> NoReturn:
    """Answer the current call from deep within it, and all later calls from here too.

    So no code that follows runs, not even a `finally` block.
    """
    try:
        _to_parent.send((_RESULT, result))
        while True:
            _answer(_to_parent)
    finally:
        os._exit(0)


def _answer(channel: _Channel) -> None:
    dropped, function, arguments = channel.receive()
    for key in dropped:
        del channel.kept[key]
    try:
        result = function(*arguments)
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        channel.send((_RESULT, result))
    except SystemExit:
        raise
    except BaseException as error:
        names = [kind.__name__ for kind in type(error).__mro__]
        channel.send((_ERROR, (names, str(error), traceback.format_exc())))
