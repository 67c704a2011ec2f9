from pathlib import Path

import pytest
import xarray as xr

FLAGS = (
    "--model gr4j --sisters 12 --method perturb --bounds x1=100:900 --levels 0.8,0.9 --no-report"
)
SETTINGS = """
files = ["river.csv"]
model = "gr4j"
sisters = 12
method = "perturb"
bounds = {x1 = [100, 900]}
levels = [0.8, 0.9]
train = [2004, "2005:2005"]
no-report = true
seed = 3
"""


def bands(folder):
    return xr.load_dataset(f"{folder}/prediction.nc")["predictive_quantile"]


def test_a_file_of_settings_does_what_the_flags_do_and_a_flag_overrules_it(cli, table):
    Path("study").mkdir()
    table.to_csv("study/river.csv")
    Path("study/run.toml").write_text(SETTINGS)
    assert cli(f"run study/river.csv {FLAGS} --train 2004:2005 --seed 5 --out flags").status == 0
    assert cli("run --config study/run.toml --seed 5 --out file").status == 0
    xr.testing.assert_equal(bands("file"), bands("flags"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("eror-model = 'blend'", "did you mean 'error-model'"),
        ("train = 2004:2005", "is not TOML"),
        ("cubes = 'no'", "true or false"),
        ("sisters = 2.5", "--sisters"),
    ],
)
def test_a_faulty_file_of_settings_is_refused(cli, text, message):
    Path("run.toml").write_text(text)
    done = cli("run river.csv --config run.toml --out out")
    assert (done.status, message in done.err) == (2, True)


def test_help_gives_the_usual_flags_first(cli):
    usual = cli("run --help").out.split("Periods (")[0].split("Options:")[1]
    flags = [line.split()[0] for line in usual.splitlines() if line.startswith("  --")]
    assert set(flags) == {"--out", "--model", "--error-model", "--update", "--observed", "--config"}
