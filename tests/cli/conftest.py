from dataclasses import dataclass

import pytest

import sistercube as sc
from sistercube.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more):
        status = main([*line.split(), *map(str, more)])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def table():
    """A synthetic river as a user's table."""
    return sc.synthetic_river(years=7).to_dataframe().rename_axis("date")
