"""Run the command line in this process."""

from types import SimpleNamespace

import pytest

from dss_opf.cli.main import main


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
