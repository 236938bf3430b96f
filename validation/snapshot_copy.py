"""A copy of a folder of circuits that plain OpenDSS can solve as a snapshot, on any system.

Names and scripts are put in lower case, with forward slashes. Reports, studies over time and
whatever reaches outside the engine are taken out. Elements are left as they were written.
"""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from dss_opf import text
from dss_opf.errors import InputError
from dss_opf.opendss.script import paths as script_paths
from dss_opf.opendss.script import rules
from dss_opf.opendss.script.syntax import parameters, vocabulary

_KEPT_COMMANDS = (
    rules.PLAIN_COMMANDS
    | rules.ELEMENT_COMMANDS
    | rules.SOLVE_STEPS
    | {"new", "edit", "batchedit", "more", "m", "~", "redirect", "compile", "clear", "clearall"}
    | {"var", "estimate", "capacity"}
)
_KEPT_OPTIONS = (
    rules.PLAIN_OPTIONS | rules.ITERATION_OPTIONS | {"element", "object", "type", "class"}
)
_LOADS_CODE = re.compile(r"\b(?:usermodel|shaftmodel|dynadll)\s*=\s*(?:\"[^\"]*\"|\([^)]*\)|\S+)")
_WRITES = re.compile(r"\b(?:action\s*=\s*(?:dbl|sng)\w*|debugtrace\s*=\s*\w+)")


def copy_for_snapshot(folder: Path, to: Path) -> dict[Path, Path]:
    """Copy the folder, and return each script with its copy."""
    scripts = {}
    for source in sorted(folder.rglob("*")):
        if not source.is_file() or ".git" in source.parts:
            continue
        copy = to / source.relative_to(folder).as_posix().lower()
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
        if copy.suffix in (".dss", ".txt"):
            try:
                content = text.read_text(source).lower().replace("\\", "/")
            except InputError:
                continue
            if copy.suffix == ".dss":
                scripts[source] = copy
            if copy.suffix == ".dss" or re.search(r"(?m)^\s*[a-z]", content):
                copy.write_text(_snapshot_only(content, copy.suffix == ".dss"), "utf-8")
    return scripts


def _snapshot_only(content: str, surely_script: bool) -> str:
    lines, in_snapshot = [], True
    for line in _WRITES.sub("", _LOADS_CODE.sub("", content)).split("\n"):
        if line.startswith(("new ", "~")) or "/*" in line or "*/" in line:
            lines.append("" if "pycontrol." in line else line)
            continue
        first, *rest = [*parameters(line)] or [None]
        verb = first and not first.name and vocabulary().commands.find(first.value)
        if verb in ("set", "solve", "solveall"):
            for name, word in vocabulary().options.named(filter(None, rest)):
                if name == "mode":
                    in_snapshot = word.value.startswith("s")
                if name in _KEPT_OPTIONS or (name == "mode" and in_snapshot):
                    lines.append(f"set {name}={word.written}")
                elif name == "datapath" and not script_paths.is_absolute(word.value):
                    lines.append(f"cd {word.written}")
            if verb != "set" and in_snapshot:
                lines.append("solve")
        elif verb == "cd":
            lines += [line] * any(w and not script_paths.is_absolute(w.value) for w in rest[:1])
        elif verb in _KEPT_COMMANDS or (first and first.name) or not (verb or surely_script):
            lines.append(line)
            in_snapshot |= verb in ("clear", "clearall")
    return "\n".join(lines) + "\n"
