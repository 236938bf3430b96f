"""The `dss-opf` command. No command's module imports the numerical stack until it runs."""

from typing import Annotated

import typer

import dss_opf
from dss_opf.cli import compare, hosting, series, snapshot
from dss_opf.cli.terminal import guarded
from dss_opf.opendss.run import process

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
for _command in (
    snapshot.inspect,
    snapshot.solve,
    snapshot.validate,
    hosting.hosting,
    series.series,
    compare.compare,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dss-opf {dss_opf.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Optimal setpoints for an OpenDSS feeder, confirmed by OpenDSS.

    \b
    Example:
      dss-opf solve village --out results

    Exit code: 0 if OpenDSS confirms the result, 1 if not, 2 for bad input.
    """
    if context.invoked_subcommand != "compare":
        process.start()


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its code."""
    with guarded():
        app(arguments, prog_name="dss-opf")
