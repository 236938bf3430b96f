"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dss_models

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    """A page's Python blocks, and its commands on bundled models, in order, as Python."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    for language, text in blocks:
        if language == "python":
            yield text
        for line in text.replace("\\\n", " ").splitlines() * (language in ("console", "bash")):
            words = shlex.split(line, comments=True)
            if words[:1] == ["dss-opf"] and set(words) & set(dss_models.names()):
                yield f"command({words[1:]!r})"


COMMAND = """
import sys
from dss_opf.cli.main import main

def command(words):
    sys.argv[1:] = words
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, words
"""


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    program = "\n".join([COMMAND, *examples(page)])
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr.decode(errors="replace")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
