"""The manual agrees with the product, and its code runs without the reference data."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
import xarray as xr
from nbclient import NotebookClient
from typer.main import get_command

import sistercube as sc
from sistercube.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = get_command(app).commands
FLAGS = {
    name: {flag for parameter in command.params for flag in parameter.opts if "--" in flag}
    for name, command in COMMANDS.items()
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_readmes_python_runs():
    blocks = re.findall(r"```python\n(.*?)```", read("README.md"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert 0.8 < names["scores"]["coverage"].sel(level=0.9) < 0.97


def test_the_tutorial_runs_and_tells_what_happens():
    follow = runpy.run_path(str(ROOT / "docs/tools/update_tutorial.py"))["follow"]
    page = follow(read("docs/tutorial.md"))
    first, second = (xr.load_dataset(f"{run}/scores.nc") for run in ("first", "second"))
    assert first["coverage"].sel(level=0.9) < 0.87 < second["coverage"].sel(level=0.9) < 0.93
    week, fortnight = map(int, re.findall(r"days: (\d+)% overtop", page))
    assert week < 8 < fortnight


@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_prints_numbers(path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\bnan\b", printed, re.IGNORECASE)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_pages_commands_have_the_flags_that_it_gives_them(page):
    text = read(page).replace("\\\n", " ")
    for name, rest in re.findall(
        rf"(?:^|`)sistercube ({'|'.join(COMMANDS)})\b([^`#\n]*)", text, re.M
    ):
        flags = {word.strip("[]") for word in shlex.split(rest) if word.lstrip("[")[:2] == "--"}
        assert flags <= FLAGS[name] | {"--help"}, f"sistercube {name}{rest}"


def test_the_reference_names_all_that_is_public():
    text = read("docs/reference.md")
    names = {*sc.__all__, *COMMANDS}.union(*FLAGS.values()) - {"__version__"}
    assert {name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", text)} == set()


def test_the_site_has_the_signature_of_all_that_is_public():
    shown = set(re.findall(r"::: sistercube\.(\S+)", read("docs/api.md")))
    shown |= {name.partition(".")[0] for name in shown}
    assert {*sc.__all__, *(f"plot.{name}" for name in sc.plot.__all__)} - shown == {"__version__"}


def test_every_example_and_notebook_is_listed():
    paths = [*ROOT.glob("examples/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    assert [path.name for path in paths if f"/{path.name})" not in read("docs/examples.md")] == []
