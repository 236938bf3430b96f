"""The `compare` command."""

from pathlib import Path
from typing import Annotated

import typer

from dss_opf.cli.terminal import show


def compare(
    a: Annotated[Path, typer.Argument(metavar="A", help="A folder that --out has written.")],
    b: Annotated[Path, typer.Argument(metavar="B", help="Another. Differences are B less A.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the comparison as JSON, and nothing else.")
    ] = False,
) -> None:
    """Set two results side by side: their figures, and the options and setpoints that differ.

    \b
    Example:
      dss-opf compare results other-results
    """
    from dss_opf.api import comparison

    show(comparison.compare(a, b), as_json)
