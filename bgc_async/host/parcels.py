"""Live objects of the user's, packed for a child process. They never cross a network.

Libraries travel by name. The user's own code travels by value, with the variables that it names as
they are now, so no file of the user's runs again and no script needs a `__main__` guard. The user's
replacements for a library's functions travel too. An object that cannot be pickled, such as an open
file or a thread, arrives as None. Large arrays lie in shared memory, and are not copied for each
child.
"""

import concurrent.futures
import functools
import importlib
import io
import mmap
import pickle
import queue
import sys
import sysconfig
import threading
import weakref
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from ..samples import Array
from .memory import available_memory
from .shared_memory import SHARED_FROM, SharedBytes, share

ADAPTERS = {"torch": "bgc_async.models.pytorch.pickling", "jax": "bgc_async.models.jax_settings"}
"""For a library whose objects need help, a module with `reduce` and `settings`."""
_PACKAGE = __name__.partition(".")[0]
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_PLAIN = type(None), bool, int, float, str
_BETWEEN_THREADS = (
    *(threading.Thread, threading.Event, threading.Condition, threading.Semaphore),
    *(threading.Barrier, queue.Queue, concurrent.futures.Executor, concurrent.futures.Future),
)
"""A copy would wait for ever."""
_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}


def is_users(name: object) -> bool:
    """Whether the module of this name is no library. One that has a version counts as released."""
    if not isinstance(name, str):
        return False
    top = name.partition(".")[0]
    if top in (_PACKAGE, *sys.builtin_module_names):
        return False
    facts = getattr(sys.modules.get(top), "__dict__", {})
    place = str(facts.get("__file__") or next(iter(facts.get("__path__") or [""]), ""))
    is_library = "-packages" in place or place.startswith(_STANDARD_LIBRARY)
    return top == "__main__" or not (is_library or place.endswith(".so") or _is_released(facts))


def _is_released(facts: dict[str, Any]) -> bool:
    return "__version__" in facts and "__path__" in facts


def global_names(code: CodeType) -> Iterator[str]:
    """All that may be, since attributes are named alike."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


def loaded_libraries() -> list[str]:
    return [name for name in list(sys.modules) if not is_users(name)]


class _Twins:
    """A class that came by value goes back to the parent as the class that it was."""

    def __init__(self) -> None:
        self.sent = weakref.WeakValueDictionary[int, type]()
        self.received: dict[int, tuple[int, type]] = {}

    def name_of(self, value: object) -> tuple[str, int] | None:
        return ("twin", found[0]) if (found := self.received.get(id(value))) else None

    def original(self, key: int) -> type:
        return self.sent[key]


TWINS = _Twins()


def _same(value: object) -> object:
    return value


def _shell(name: str, file: str | None) -> ModuleType:
    """For a module of the user's. It gets only the variables that are needed."""
    if not vars(module := sys.modules.get(name) or ModuleType(name)).get("__shell__"):
        sys.modules[name] = module = ModuleType(name)
        vars(module).update(__shell__=True, __file__=file, __path__=[])
    return module


def _mapped_file(file: str, mode: Any, offset: int, *view: Any) -> Array:
    start, shape, dtype, strides = view
    return np.ndarray(shape, dtype, np.memmap(file, np.uint8, mode, offset), start, strides)


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO, place: Callable[[Any], object]) -> None:
        """`place` names an object that travels beside the pickle, and gives None for any other."""
        self.persistent_id = place
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.keeps_views = False
        """Whether arrays that share memory must still do so, though that may send far more."""
        self.adapters = [
            importlib.import_module(v) for k, v in ADAPTERS.items() if k in sys.modules
        ]
        self.names: set[str] = set()
        """All that the user's functions name."""
        self.by_name: list[Any] = []
        self.classes: list[type] = []
        self.shells: list[ModuleType] = []
        self.left_out: list[str] = []

    def reducer_override(self, value: Any) -> Any:
        for adapter in self.adapters:
            if (reduced := adapter.reduce(value, self.keeps_views)) is not None:
                return reduced
        if isinstance(value, type | FunctionType):
            return self._code(value)
        if isinstance(value, ModuleType):
            if is_users(value.__name__):
                self.shells.append(value)
                return _shell, (value.__name__, vars(value).get("__file__"))
            self.by_name.append(value)
            return importlib.import_module, (value.__name__,)
        return self._object(value)

    def _code(self, value: Any) -> Any:
        home = sys.modules.get(value.__module__)
        registry = cloudpickle.list_registry_pickle_by_value
        if home and is_users(value.__module__) and home.__name__ not in registry():
            cloudpickle.register_pickle_by_value(home)
            try:
                return self._code(value)
            finally:
                cloudpickle.unregister_pickle_by_value(home)
        if (reduced := super().reducer_override(value)) is NotImplemented:
            self.by_name.append(value)
        elif isinstance(value, type):
            self.classes.append(value)
        elif is_users(value.__module__):
            self.names.update(global_names(value.__code__))
        return reduced

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if kind in _LOCKS:
            return _new_lock, (kind is not type(threading.Lock()),)
        if kind is weakref.ReferenceType and value() is not None:
            return weakref.ref, (value(),)
        if kind is np.memmap and (reduced := _reduce_mapped(value)):
            return reduced
        try:
            table = self.dispatch_table
            reduced = table[kind](value) if kind in table else value.__reduce_ex__(4)
        except Exception:
            reduced = None
        if issubclass(kind, _BETWEEN_THREADS):
            reduced = None
        if isinstance(reduced, str) and is_users(getattr(value, "__module__", None)):
            is_cache = hasattr(value, "cache_info")
            reduced = (functools.cache, (value.__wrapped__,)) if is_cache else None
        if reduced is None:
            self.left_out.append(kind.__name__)
        return reduced or (_same, (None,))


def _new_lock(is_reentrant: bool) -> object:
    return threading.RLock() if is_reentrant else threading.Lock()


def _reduce_mapped(array: Any) -> Any:
    """A file that is mapped may be larger than the memory."""
    whole = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not (isinstance(whole.base, mmap.mmap) and array.filename) or array.mode == "c":
        return None
    view = array.ctypes.data - whole.ctypes.data, array.shape, array.dtype, array.strides
    return _mapped_file, (array.filename, "c", whole.offset, *view)


class Parcel:
    """A value as it is now. Raises MemoryError if a copy would not fit."""

    def __init__(self, value: object) -> None:
        large: dict[int, tuple[int, Array]] = {}

        def place(one: Any) -> object:
            if type(one) is not np.ndarray or one.nbytes < SHARED_FROM or one.dtype.hasobject:
                return None
            return large.setdefault(id(one), (len(large), one))[0], one.dtype, one.shape

        packer = Packer(stream := io.BytesIO(), place)
        packer.keeps_views = True
        packer.dump([adapter.settings() for adapter in packer.adapters])
        packer.dump(value)
        sent: set[tuple[int, object]] = set()
        while bindings := [one for one in _bindings(packer) if (id(one[0]), one[1]) not in sent]:
            sent.update((id(owner), name) for owner, name, _ in bindings)
            packer.dump(bindings)
        packer.dump({id(kind): kind for kind in packer.classes})
        TWINS.sent.update({id(kind): kind for kind in packer.classes})
        if sum(one.nbytes for _, one in large.values()) > available_memory():
            raise MemoryError("a copy of it does not fit in memory")
        arrays = (np.ascontiguousarray(one).ravel().view(np.uint8) for _, one in large.values())
        self._shared: list[SharedBytes] = share([*arrays, np.frombuffer(stream.getbuffer(), "B")])
        homes = (getattr(one, "__module__", None) or one.__name__ for one in packer.by_name)
        self.libraries = sorted(set(homes))
        self.left_out = packer.left_out
        """The types of the objects that arrive as None."""

    def open(self) -> Any:
        """Only in a child, since it takes on the parent's settings and code."""
        *large, pickled = self._shared
        unpickler = _Unpickler(io.BytesIO(pickled.copy().data))
        unpickler.large = [one.copy() for one in large]
        for adopt in unpickler.load():
            adopt()
        value = unpickler.load()
        while isinstance(more := unpickler.load(), list):
            for owner, name, member in more:
                if isinstance(name, tuple):
                    getattr(owner, name[0])[name[1]] = member
                else:
                    setattr(owner, name, member)
        TWINS.received.update({id(kind): (key, kind) for key, kind in more.items()})
        return value


class _Unpickler(pickle.Unpickler):
    large: list[Any]

    def persistent_load(self, name: Any) -> object:
        if isinstance(name, int):
            return self.large[name]
        at, dtype, shape = name
        if (self.large[at].dtype, self.large[at].shape) != (dtype, shape):
            self.large[at] = self.large[at].view(dtype).reshape(shape)
        return self.large[at]


def _bindings(packer: Packer) -> list[tuple[object, object, object]]:
    """What the packed code may find in a module or a class, and a new import would not give."""
    imported = (sys.modules.get(name) for name in packer.names if is_users(name))
    found: list[tuple[object, object, object]] = [
        (module, name, value)
        for module in {*packer.shells, *filter(None, imported)}
        for name, value in list(vars(module).items())
        if name[:2] != "__" and (name in packer.names or type(value) in _PLAIN)
    ]
    for owner in _libraries_reached(packer.by_name):
        for name, value in list(vars(owner).items()):
            if _is_users_code(value) or (name == "forward" and _is_from_elsewhere(value, owner)):
                found.append((owner, name, value))
            elif issubclass(type(value), dict) and name[:2] != "__":
                entries = (item for item in list(dict.items(value)) if type(item[0]) in _PLAIN)
                found += [(owner, (name, k), v) for k, v in entries if _is_users_code(v)]
    return found


def _libraries_reached(by_name: list[Any]) -> set[Any]:
    """These classes and modules, their homes, and the modules that those have imported."""
    classes = {base for one in by_name if isinstance(one, type) for base in one.__mro__}
    names = {getattr(one, "__module__", None) or one.__name__ for one in (*by_name, *classes)}
    homes = {sys.modules[name] for name in names if _is_third_party(name)}
    for home in list(homes):
        if "__path__" not in vars(home):
            modules = (one for one in list(vars(home).values()) if type(one) is ModuleType)
            homes.update(one for one in modules if _is_third_party(one.__name__))
    return homes | {one for one in classes if _is_third_party(one.__module__)}


def _is_third_party(name: str) -> bool:
    is_other = name.partition(".")[0] not in (*sys.stdlib_module_names, _PACKAGE)
    return is_other and name in sys.modules and not is_users(name)


def _is_users_code(value: Any) -> bool:
    if type(value) is FunctionType:
        home = value.__globals__.get("__name__")
    else:
        home = value.__module__ if issubclass(type(value), type) else None
    return home in sys.modules and is_users(home)


def _is_from_elsewhere(member: object, owner: Any) -> bool:
    """Whether one library has put its method into a class of another."""
    libraries = {str(getattr(one, "__module__", "")).partition(".")[0] for one in (member, owner)}
    return isinstance(owner, type) and type(member) is FunctionType and len(libraries) > 1


def duplicate(value: object) -> Any:
    """A deep copy within this process. It shares all code, and has None where a parcel has."""
    code: list[object] = []

    def place(one: object) -> int | None:
        if not issubclass(type(one), type | FunctionType | ModuleType):
            return None
        code.append(one)
        return len(code) - 1

    packer = Packer(stream := io.BytesIO(), place)
    packer.keeps_views = True
    packer.dump(value)
    stream.seek(0)
    unpickler = _Unpickler(stream)
    unpickler.large = code
    return unpickler.load()
