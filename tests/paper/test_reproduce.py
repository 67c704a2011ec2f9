import pandas as pd
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

import sistercube as sc
from sistercube.cli.reproduce import reproduce
from sistercube.paper import reproduction
from tests.paper.test_verdict import scores_around_the_published


def command(*arguments):
    app = typer.Typer()
    app.command()(reproduce)
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def use_scores(monkeypatch, scores):
    """Spare the experiment, which other tests run, and draw the figures from a few sisters."""

    def experiment(name, *, repetitions, seed):
        return scores(name, repetitions).assign_attrs(seed=seed, n_sisters=10)

    monkeypatch.setattr(reproduction, "experiment", experiment)


def test_it_writes_every_table_and_figure_and_counts_780_values(tmp_path, monkeypatch):
    use_scores(monkeypatch, scores_around_the_published)
    result = command("--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert "780 values compared: 720 agree, 0 miss, 60 exempt; 20 of 20" in result.stdout
    figures = [f"figure_{number}.png" for number in (*"2345678", "C1", "D1", "D2", "D3")]
    assert sorted(path.name for path in tmp_path.glob("*.png")) == figures
    assert sum(len(pd.read_csv(path)) for path in tmp_path.glob("table_*.csv")) == 780
    assert xr.load_dataset(tmp_path / "toy3.nc").sizes["repetition"] == 50
    assert xr.load_dataset(tmp_path / "short.nc").sizes["repetition"] == 500
    page = (tmp_path / "table_7.md").read_text(encoding="utf-8")
    assert "| Ensemble scheme 1 | 5.12 ± 1.000 (5.12) |" in page
    assert "(0.20 %)" in page


def test_a_miss_is_named_and_exits_with_1(tmp_path, monkeypatch):
    def too_wide(name, repetitions):
        scores = scores_around_the_published(name, repetitions).copy(deep=True)
        scores["width"].loc["ensemble_5", 0.9] += 1
        return scores

    use_scores(monkeypatch, too_wide)
    result = command("noninformative", "--out", tmp_path)
    assert result.exit_code == 1
    assert "ensemble_5" in result.stdout
    assert "119 agree, 1 miss" in result.stdout
    assert (tmp_path / "table_D2.md").read_text(encoding="utf-8").count("**miss**") == 1
    quick = command("noninformative", "--out", tmp_path, "--quick", "--overwrite")
    assert quick.exit_code == 0
    assert "outcome" not in pd.read_csv(tmp_path / "table_D2.csv")
    assert "**miss**" not in (tmp_path / "table_D2.md").read_text(encoding="utf-8")


def test_a_real_run_tells_its_progress_and_is_not_overwritten(tmp_path):
    told = []
    verdict = sc.paper.reproduce(
        "noninformative", tmp_path, repetitions=2, seed=3, progress=lambda *now: told.append(now)
    )
    shares = [share for _, share in told]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert len(set(shares)) > 10
    saved = xr.load_dataset(tmp_path / "noninformative.nc")
    assert saved.attrs["seed"] == 3
    pd.testing.assert_frame_equal(sc.paper.compare(saved).values, verdict.values)
    with pytest.raises(sc.InputError, match=r"already holds noninformative\.nc.*--overwrite"):
        sc.paper.reproduce(None, tmp_path)
    assert not (tmp_path / "toy1.nc").exists()


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["toy1", "toy5"], {}, "'toy5' is unknown; choose from toy1"),
        ("toy1", {"repetitions": 1}, "at least 2"),
        ("toy1", {"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, names, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.paper.reproduce(names, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(sc.InputError, match="not a folder"):
        sc.paper.reproduce("toy1", tmp_path / "out")
