"""Which code and which machine computed a model of the user's own, for a stranger to compare."""

import ast
import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..host.memory import cpu_facts
from ..host.plugins import is_script, source_file
from ..text import listed, printable
from ..version import __version__

_OURS = __name__.partition(".")[0]
_CPU_FACTS = re.compile("vendor_id|cpu family|model|model name|cache size|flags|Features|CPU .*")
_CPU_SETTINGS = re.compile("NPY_(EN|DIS)ABLE_CPU_FEATURES|OPENBLAS_CORETYPE|XLA_FLAGS|MKL_CBWR")


@dataclass(frozen=True)
class Source:
    digest: str = ""
    """Of the factory's name, its file, and the files beside that which it imports."""
    libraries: tuple[str, ...] = ()
    """The installed releases that those files import."""
    logic: str = ""
    """A digest that leaves out comments, layout and whatever runs only as a script."""
    reference: str = ""
    files: tuple[Path, ...] = ()
    texts: tuple[bytes, ...] = ()
    root: Path = Path()
    """Where their absolute imports start."""
    variables: str = ""
    """Of a script that has run: a digest of those that its model's code names."""


def read_source(reference: str) -> Source:
    """Nothing is imported. Where the files lie, and their line endings, do not count."""
    where, _, name = (reference, "", "") if is_script(reference) else reference.rpartition(":")
    try:
        root, first = _locate(reference, where)
        is_installed = root.is_relative_to(sysconfig.get_path("purelib"))
        texts, waiting, outside = {}, [first], set[tuple[str, ...]]()
        while waiting:
            if (path := waiting.pop()) in texts:
                continue
            texts[path] = path.read_bytes().replace(b"\r\n", b"\n")
            for folder, parts in _imports(ast.parse(texts[path]), root, path):
                is_library = is_installed and folder == root and parts[0] != where.split(".")[0]
                files = [] if is_library else list(_files(folder, parts))
                waiting += files if parts[0] != _OURS else []
                if not files and folder == root:
                    outside.add(tuple(parts[:2]))
    except (OSError, ValueError, SyntaxError, ImportError, StopIteration) as error:
        raise InputError(
            f"cannot read the model '{printable(reference)}'. Name a script, or FILE.py:FACTORY."
        ) from error
    digest, logic = _digest(name, texts.values()), _digest(name, map(_logic, texts.values()))
    logic = logic if name else digest
    libraries = tuple(sorted(set(_releases(outside))))
    return Source(digest, libraries, logic, reference, tuple(texts), tuple(texts.values()), root)


def _digest(name: str, texts: Iterable[bytes]) -> str:
    first, *others = (hashlib.sha256(text).hexdigest() for text in texts)
    return hashlib.sha256(" ".join([name, first, *sorted(others)]).encode()).hexdigest()


def _logic(text: bytes) -> bytes:
    statements = map(ast.unparse, ast.parse(text).body)
    kept = (one for one in statements if not one.startswith("if __name__ == '__main__':"))
    return "\n".join(kept).encode(errors="backslashreplace")


def _locate(reference: str, where: str) -> tuple[Path, Path]:
    """The folder that absolute imports start from, and the model's own file."""
    if path := source_file(reference):
        return path.parent, path
    parts, root = where.split("."), Path.cwd()
    if (spec := importlib.util.find_spec(parts[0])) and (
        spec.origin or spec.submodule_search_locations
    ):
        root = Path(next(iter(spec.submodule_search_locations or [spec.origin or ""]))).parent
    return root, next(reversed(list(_files(root, parts))))


def _files(folder: Path, parts: list[str]) -> Iterator[Path]:
    for part in parts:
        folder /= part
        yield from (p for p in (folder / "__init__.py", folder.with_suffix(".py")) if p.is_file())


def _imports(tree: ast.AST, root: Path, path: Path) -> Iterator[tuple[Path, list[str]]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((root, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folder = path.parents[node.level - 1] if node.level else root
            parts = node.module.split(".") if node.module else []
            yield from ((folder, [*parts, alias.name]) for alias in node.names)


def _releases(imports: set[tuple[str, ...]]) -> Iterator[str]:
    """A library's distribution may have another name than its import, as with `sklearn`."""
    others = [parts for parts in imports if parts[0] not in {*sys.stdlib_module_names, _OURS}]
    providers = _providers({parts[0] for parts in others}) if others else {}
    for parts in others:
        names = sorted(set(providers.get(parts[0], parts[:1])))
        if len(names) > 1:
            # They share a namespace, such as `google`.
            names = [name for name in names if _has_module(name, parts)] or names
        for name in names:
            with suppress(importlib.metadata.PackageNotFoundError):
                yield f"{parts[0]} {importlib.metadata.version(name)}"


def _providers(packages: set[str]) -> dict[str, list[str]]:
    """`packages_distributions` for these alone. That one parses every list of files, in seconds."""
    found: dict[str, list[str]] = {}
    for distribution in importlib.metadata.distributions():
        declared = (distribution.read_text("top_level.txt") or "").split()
        files = "" if declared else "\n" + (distribution.read_text("RECORD") or "")
        for name in packages:
            if name in declared or f"\n{name}/" in files or f"\n{name}." in files:
                found.setdefault(name, []).append(distribution.name)
    return found


def _has_module(distribution: str, parts: tuple[str, ...]) -> bool:
    files = importlib.metadata.files(distribution) or ()
    return any(file.with_suffix("").parts[: len(parts)] == parts for file in files)


def software() -> str:
    """For the message about a failed probe."""
    return f"bgc-async {__version__}, NumPy {np.__version__}, {platform.machine()}"


def machine(source: Source, kernels: str, is_on_any_cpu: bool) -> str:
    """Equal for two machines that give such a model the same bits."""
    parts = [kernels, *(one for one in source.libraries if not (kernels and one[:6] == "torch "))]
    parts += [f"script variables {source.variables}"] if source.variables else []
    if not is_on_any_cpu:
        parts += [f"NumPy {np.__version__}", _processor()]
        parts += [f"{k}={v}" for k, v in sorted(os.environ.items()) if _CPU_SETTINGS.fullmatch(k)]
    # A build's tag, such as +cpu, says nothing of its CPU kernels.
    return re.sub(r"\+\w+", "", listed(filter(None, parts)))[:2000]


def _processor() -> str:
    """Libraries also cut their sums to fit the caches, so like vector units are not enough."""
    facts = {"model name": platform.processor() or platform.machine()}
    facts |= {key: value for key, value in cpu_facts().items() if _CPU_FACTS.fullmatch(key)}
    return f"{facts['model name']} ({hashlib.sha256(repr(facts).encode()).hexdigest()[:8]})"
