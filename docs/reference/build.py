"""Write the reference of the public names and the built-in attacks. `make reference` runs it."""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path

import griffe

import bgc_async
from bgc_async.adversaries.catalogue import entry
from bgc_async.adversaries.registry import BUILT_IN

HERE = Path(__file__).parent
PACKAGE = griffe.load("bgc_async", search_paths=[HERE.parents[1]], docstring_parser="google")
HANDED_OUT = {"protect": "api.protect.Protected", "View": "adversaries.view.Wire"}
"""Classes that users are given, and never name."""


def public(*modules: str) -> Iterator[tuple[str, griffe.Object]]:
    """Each name with what it stands for. A plain form such as `train` is that of `train_async`."""
    for module in (PACKAGE[name] if name else PACKAGE for name in modules):
        names = [name for name in map(str, module.exports) if not name.startswith("_")]
        for name in sorted(names, key=lambda name: (name[0].isupper(), name)):
            if not name.endswith("_async"):
                found = module[f"{name}_async" if f"{name}_async" in names else name]
                yield f"{module.path}.{name}", getattr(found, "final_target", found)


def add_options(function: griffe.Function) -> None:
    """The source says only `**options`. The imported function has each keyword and explanation."""
    imported = getattr(bgc_async, function.name)
    function.docstring.value = inspect.getdoc(imported)
    own = [one for one in function.parameters if one.name != "options"]
    options = [
        griffe.Parameter(name, kind=griffe.ParameterKind.keyword_only, default="None")
        for name in inspect.signature(imported).parameters
        if name not in function.parameters
    ]
    function.parameters = griffe.Parameters(*own, *options)


def signature(name: str, function: griffe.Function) -> str:
    stars = {"variadic positional": "*", "variadic keyword": "**"}
    parts = []
    for one in function.parameters:
        if one.name == "self":
            continue
        if one.kind.value == "keyword-only" and "*" not in parts:
            parts.append("*")
        star = stars.get(one.kind.value, "")
        parts.append(star + one.name + (f"={one.default}" if one.default and not star else ""))
    return f"{name}({', '.join(parts)})"


def one_line(text: str) -> str:
    return " ".join(text.split())


def explained(thing: griffe.Object) -> Iterator[str]:
    for section in thing.docstring.parse(warnings=False):
        if section.kind.value == "parameters":
            yield "\n".join(f"- `{one.name}`: {one_line(one.description)}" for one in section.value)
        elif section.kind.value == "examples":
            code = "\n".join(text for _, text in section.value)
            # doctest would take the fence for output, but for an empty line.
            yield f"```python\n{code}\n" + "\n" * code.startswith(">>>") + "```"
        else:
            yield section.value


def members(cls: griffe.Class) -> Iterator[str]:
    """Its own, and those that it has from a class that is not public."""
    inherited = {
        name: member.final_target
        for name, member in cls.inherited_members.items()
        if member.final_target.parent.name not in PACKAGE["adversaries"].exports
    }
    for name, member in (cls.members | inherited).items():
        if member.docstring and not name.startswith("_"):
            title = signature(name, member) if member.is_function else name
            first, *rest = explained(member)
            summary, _, more = first.partition("\n\n")
            awaited = "await " * ("async" in member.labels)
            details = (textwrap.indent(text, "  ") for text in (more, *rest) if text)
            yield "\n\n".join([f"- `{awaited}{title}`: {one_line(summary)}", *details])


def described(path: str, thing: griffe.Object) -> Iterator[str]:
    name = path.rpartition(".")[2]
    yield f"## `{name}`"
    if thing.is_function:
        if any(one.callable_path.endswith(".takes_options") for one in thing.decorators):
            add_options(thing)
        call = textwrap.fill(signature(path, thing), 100, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    elif path != thing.path or path.startswith("bgc_async.integrations"):
        yield f"`{path}`"
    yield from explained(thing)
    if thing.name != name:
        yield f"`{thing.name}` is the coroutine version. Both work in notebooks."
    if thing.is_class and (listed := "\n".join(members(thing))):
        yield listed
    if name in HANDED_OUT:
        yield from described(PACKAGE[HANDED_OUT[name]].path, PACKAGE[HANDED_OUT[name]])


def python_page() -> Iterator[str]:
    yield "# Reference: Python"
    yield (
        "These names, `bgc_async.__version__` and [those for attacks](attacks.md) are public, and "
        "keep working in later releases. Everything else is internal."
    )
    for path, thing in public("", "integrations.transformers", "integrations.lightning"):
        yield from described(path, thing)


def attacks_page() -> Iterator[str]:
    yield "# Reference: attacks"
    for path, thing in public("adversaries"):
        yield from described(path, thing)
    yield "## Built-in attacks"
    yield "Each is shown with its options at their defaults."
    for attack in map(entry, BUILT_IN):
        yield f"### `{','.join((attack.name, *attack.options))}`"
        yield attack.description


def pages() -> dict[Path, str]:
    note = "<!-- Written by `make reference`. Change the docstrings, not this file. -->"
    made = {"python": python_page(), "attacks": attacks_page()}
    return {HERE / f"{name}.md": "\n\n".join([note, *text]) + "\n" for name, text in made.items()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
