"""The public interface as data: each class's members, with their types and their help."""

from __future__ import annotations

import ast
import inspect
import re
import sys
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, get_type_hints

# In reach of users, but free to change: see "What is kept for good" in docs/architecture.md.
INTERNAL = {"Feeder.network", "Feeder.script", "Relaxation.of"}
_SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.M)


@dataclass(frozen=True)
class Member:
    """An attribute, a property or a method. A method's `hint` is what it returns."""

    name: str
    hint: Any
    help: str
    method: Any = None


def docstring(value: Any) -> str:
    """An object's own docstring, without its indentation."""
    return inspect.cleandoc(value.__doc__ or "")


def prose(value: Any) -> str:
    """A docstring without its lists of arguments and attributes."""
    return _SECTION.sub("", docstring(value)).strip()


def entries(value: Any) -> dict[str, str]:
    """By name, the help in those lists."""
    lines = "".join(body for _, body in _SECTION.findall(docstring(value)))
    found = re.findall(r"^    (\w[\w, ]*?)(?: \(.*?\))?:(.*(?:\n {5}.*)*)", lines, re.M)
    return {name: " ".join(text.split()) for names, text in found for name in names.split(", ")}


@cache
def _namespace(module: str) -> dict[str, Any]:
    """A module's names, with those that it imports only for type checkers."""
    names = dict(vars(sys.modules[module]))
    for node in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            imports = [each for each in node.body if isinstance(each, ast.Import | ast.ImportFrom)]
            exec(compile(ast.Module(imports, []), module, "exec"), names)
    return names


def hints(function: Any) -> dict[str, Any]:
    """A function's annotations, as types."""
    return get_type_hints(function, _namespace(function.__module__))


def members(kind: type) -> list[Member]:
    """The public members that a class has from this package, the attributes first."""
    found: dict[str, Member] = {}
    bases = [each for each in reversed(kind.__mro__) if each.__module__.startswith("dss_opf")]
    described = {name: text for base in bases for name, text in entries(base).items()}
    for base in bases:
        for name, written in inspect.get_annotations(base).items():
            hint = eval(written, _namespace(base.__module__)) if type(written) is str else written
            found[name] = Member(name, hint, described.get(name, ""))
        for name, value in vars(base).items():
            if name.startswith("_"):
                continue
            if isinstance(value, property | cached_property):
                getter = value.fget if isinstance(value, property) else value.func
                found[name] = Member(name, hints(getter).get("return"), docstring(value))
            elif inspect.isfunction(function := getattr(value, "__func__", value)):
                returned = hints(function).get("return")
                found[name] = Member(name, returned, docstring(function), function)
    # Such as those that `__init__` sets.
    found |= {name: Member(name, None, described[name]) for name in described if name not in found}
    hidden = {name for name in found if name[0] == "_" or f"{kind.__name__}.{name}" in INTERNAL}
    return sorted((m for m in found.values() if m.name not in hidden), key=lambda m: bool(m.method))


def parameters(function: Any, *, typed: bool = False) -> list[str]:
    """Each parameter as it is written in a definition, and the `*` before the keywords."""
    written: list[str] = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(text[0] == "*" for text in written):
            written.append("*")
        text = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        if typed and each.annotation is not each.empty:
            text += f": {each.annotation}"
        if each.default is not each.empty:
            text += f"{' = ' if typed else '='}{each.default!r}"
        written.append(text)
    return written
