"""`dss_opf/__init__.pyi`. Editors run no code, so they read the names and the keywords there."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections import defaultdict
from typing import Any

import dss_opf
from dss_opf.problem.keyword_types import classes_in
from tools.public import docstring, parameters

HEADER = "# Written by `python -m tools.generate`. Change the source, and run that again."


def stub() -> str:
    """Every public name: imported as it is, or defined anew if it has a study's keywords."""
    exported, defined, classes = [], [], set()
    for name in dss_opf.__all__:
        value = getattr(dss_opf, name)
        function = value.__init__ if inspect.isclass(value) else value
        if not hasattr(function, "__keywords__"):
            exported.append(f"from {value.__module__} import {name} as {name}")
            continue
        classes.update(classes_in([*function.__annotations__.values()]))
        if function is value:
            defined.append(f"{_definition(function)}\n{_indented(_docstring(function))}")
        else:
            exported.append(f"from {value.__module__} import {name} as _{name}")
            body = _indented(f"{_docstring(value, function)}\n\n{_definition(function)} ...")
            defined.append(f"class {name}(_{name}):\n{body}")
    names = "".join(f"    {name!r},\n" for name in dss_opf.__all__)
    parts = [f"{HEADER}\n{_docstring(dss_opf)}", _imports(classes), "\n".join(sorted(exported))]
    return "\n\n".join([*parts, f"__all__ = [\n{names}]\n__version__: str", *defined]) + "\n"


def _imports(classes: set[type]) -> str:
    names = defaultdict(set, typing={"Any", "Literal"})
    for each in classes:
        module = "pandas" if each.__module__.startswith("pandas") else each.__module__
        if module != "builtins" and each.__name__ not in dss_opf.__all__:
            names[module].add(each.__name__)
    return "\n".join(f"from {m} import {', '.join(sorted(names[m]))}" for m in sorted(names))


def _definition(function: Any) -> str:
    listed = _indented("".join(f"{each},\n" for each in parameters(function, typed=True)))
    returned = inspect.signature(function).return_annotation
    return f"def {function.__name__}(\n{listed}) -> {returned}:"


def _docstring(*values: Any) -> str:
    # Pyright shows only the first line of an argument's help.
    text = re.sub(r"\n {8}", " ", "\n\n".join(map(docstring, values)))
    return '"""' + text.replace("\\", "\\\\") + '\n"""'


def _indented(text: str) -> str:
    return textwrap.indent(text, " " * 4)
