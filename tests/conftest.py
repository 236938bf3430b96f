"""Fixtures that every test folder shares."""

import os
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from dss_opf.cli.main import main
from validation import feeders as public

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def feeders():
    """The folder of public feeders. Without it the test is left out, except in CI."""
    if not os.environ.get(public.VARIABLE):
        if os.environ.get("CI"):
            pytest.fail(f"CI must set {public.VARIABLE}")
        pytest.skip(f"needs the public feeders: set {public.VARIABLE}")
    return public.public_folder()


@pytest.fixture(scope="session")
def studies(feeders, tmp_path_factory):
    """A folder with the studies built on the public feeders."""
    return public.copy_studies(tmp_path_factory.mktemp("studies"))


@pytest.fixture
def write(tmp_path):
    """Write text to a file in the test's own folder and return its path."""

    def write_file(text, name="feeder.dss"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    return write_file


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `dss-opf` in an empty folder. `words` is its output with the line breaks undone."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        code = stopped.value.code
        return SimpleNamespace(code=code, out=out, err=err, words=" ".join(out.split()))

    return run
