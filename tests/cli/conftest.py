import shlex

import pytest

from gridlayers.cli import main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command line in an empty folder; return what it printed on both streams."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of the cost of --out."""
    monkeypatch.setattr("gridlayers.cli.outputs.Folder.figure", lambda *_, **__: None)
