"""The command as a process of its own, and its progress."""

import io
import os
import subprocess
import sys

from dss_opf.cli import progress

COMMAND = [sys.executable, "-m", "dss_opf"]
ODD = """
New Circuit.odd basekv=12.47
New Line.main bus1=sourcebus bus2="東[red]\x1b[2j" length=1
New Load.a bus1="東[red]\x1b[2j" kv=12.47 kw=100
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def test_help_imports_no_numerical_library():
    code = """
import sys, typer
from dss_opf.cli.main import app
for words in [[], *([name] for name in typer.main.get_command(app).commands)]:
    app([*words, "--help"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count("Example:") >= 4
    heavy = {"numpy", "scipy", "pandas", "dss", "opendssdirect", "cvxpy", "plotly"}
    assert not heavy & set(done.stderr.split())


def test_an_ascii_console_shows_any_name_as_text(write):
    done = subprocess.run(
        [*COMMAND, "solve", write(ODD), "--vmax", "0.99"],
        capture_output=True,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (1, b"")
    assert rb"bus \u6771[red]\x1b[2j" in done.stdout
    assert b"\x1b" not in done.stdout


def test_a_closed_pipe_changes_neither_the_files_nor_the_exit_code(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [*COMMAND, "inspect", "village", "--out", tmp_path]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "report.html").exists()


def test_a_log_gets_a_line_only_now_and_then(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.watching(quiet=False) as tell:
        for step in range(1, 26):
            now[0] = step
            tell("steps", step, 2500)
    assert capsys.readouterr() == ("", "steps: 10 of 2,500\nsteps: 20 of 2,500\n")


def test_a_terminal_gets_a_bar_without_markup(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with progress.watching(quiet=False) as tell:
        tell("bus [/red]", 3, 7)
    assert "bus [/red]: 3 of 7" in screen.getvalue()
