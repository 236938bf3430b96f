"""`report.html`: one file that needs no network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dss_opf import text
from dss_opf.report.content import PAGE_ROWS, TERMINAL_ROWS, ReportText
from dss_opf.report.plots import Figure

_LIBRARY = b'<script id="plotly">'
_RELAXATION = ("recovery", "penalty", "polish", "rho_cap", "solver")
_PATHS = ("prices", "profiles")


def page(report_text: ReportText, figures: Sequence[Figure], summary: Mapping[str, Any]) -> bytes:
    """The report. Its last section gives the options and the versions from `summary`."""
    options = {k: v for k, v in summary.get("options", {}).items() if v not in (None, {})}
    unused = _RELAXATION if options.get("method") not in ("bfm", "bim") else ()
    # A report is forwarded, and its reader has no use for the writer's folders.
    options |= {key: Path(options[key]).name for key in _PATHS if key in options}
    html = _template("page.html").render(
        report_text=report_text,
        figures=figures,
        most=PAGE_ROWS,
        options={
            key: _option(value) for key, value in options.items() if key not in ("format", *unused)
        },
        versions=summary.get("versions", {}),
    )
    # The library is most of the page, and need not pass through the template.
    return with_library(html.encode())


def with_library(html: bytes) -> bytes:
    """A page with Plotly's library in its place."""
    head, tag, tail = html.partition(_LIBRARY)
    return b"".join([head, tag, _plotly_js() if tag else b"", tail])


def without_library(html: bytes) -> bytes:
    """The inverse of `with_library`."""
    head, tag, rest = html.partition(_LIBRARY)
    _, end, tail = rest.partition(b"</script>")
    return b"".join([head, tag, end, tail])


def fragment(report_text: ReportText) -> str:
    """The verdict and its tables, for a notebook."""
    return _template("text.html").render(report_text=report_text, most=TERMINAL_ROWS, notebook=True)


def _option(value: Any) -> str:
    if isinstance(value, dict):
        return f"{len(value)} from the study file"
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value[:20])) + ", ..." * (len(value) > 20) or "none"
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


def _template(name: str) -> Any:
    return _environment().get_template(name)


@cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: text.for_terminal(value) if type(value) is str else value,
    )


def _plotly_js() -> bytes:
    """Plotly's own copy of its library, found without importing Plotly."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs Plotly: pip install plotly", name="plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
