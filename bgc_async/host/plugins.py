"""Loading the user's own code, named as FILE.py:NAME or MODULE:NAME."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from ..text import describe, printable, suggest


def is_script(reference: object) -> bool:
    """Whether it names a whole script, and no object in one."""
    return isinstance(reference, str) and reference.endswith(".py")


def source_file(reference: str) -> Path | None:
    where = reference if is_script(reference) else reference.rpartition(":")[0]
    return Path(where).expanduser().absolute() if where.endswith(".py") else None


def absolute(reference: str) -> str:
    """The same reference, valid from any folder."""
    path = None if is_script(reference) else source_file(reference)
    return f"{path}:{reference.rpartition(':')[2]}" if path else reference


def load_object(reference: str, kind: str) -> Any:
    """Import what `reference` names. `kind` says what it is for, in messages."""
    where, _, name = reference.rpartition(":")
    problem = f"cannot load {kind} '{printable(reference)}'"
    if not where or not name:
        raise InputError(f"{problem}. Name it as FILE.py:NAME or MODULE:NAME.")
    path = source_file(reference)
    if path and not path.is_file():
        raise InputError(f"{problem}: there is no file {printable(path)}.")
    try:
        module = _import_file(path) if path else _import_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{problem}: importing it raised {describe(error)}") from error
    if not hasattr(module, name):
        raise InputError(f"{problem}: it defines no such name.{suggest(name, vars(module))}")
    return getattr(module, name)


def modules_of(files: Collection[Path]) -> list[ModuleType]:
    """Those that have been imported from these files."""
    names, paths = {file.name for file in files}, {file.resolve() for file in files}
    loaded = (one for one in list(sys.modules.values()) if isinstance(one, ModuleType))
    homes = ((module, Path(str(vars(module).get("__file__")))) for module in loaded)
    return [module for module, home in homes if home.name in names and home.resolve() in paths]


def forget_modules(files: Collection[Path]) -> None:
    """The next import runs these files again."""
    for module in modules_of(files):
        sys.modules.pop(module.__name__, None)


def _import_module(name: str) -> ModuleType:
    # As under `python -m`, but last, so that the folder shadows nothing that is installed.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    name = "bgc_plugin_" + hashlib.sha256(bytes(path) + source).hexdigest()[:12]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            # Cached bytecode would miss an edit that kept the file's size, within the same second.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
