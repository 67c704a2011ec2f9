"""Files as each format version wrote them, from synthetic rivers. They are never made again."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import sistercube as sc
from sistercube.error_models import ERROR_MODELS
from sistercube.storage.versions import FORMAT_VERSION

HERE = Path(__file__).parent
FITS, RUNS = sorted(HERE.glob("*/fits/*.nc")), sorted(HERE.glob("*/run*"))

pytestmark = pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")


def test_the_present_version_has_a_run_and_a_fit_of_every_error_model():
    folder, remedy = HERE / str(FORMAT_VERSION), "run python tests/formats/make_missing.py"
    assert folder / "run" in RUNS, remedy
    assert {path.stem for path in folder.glob("fits/*.nc")} == set(ERROR_MODELS), remedy


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_fit_predicts_what_it_did(path):
    if path.parts[-3] == "1":
        stored = xr.load_dataset(path.parents[1] / "predictions.nc")
        prediction = sc.load_fit(path).predict(stored, covariates=stored[["precipitation"]])
        expected = stored[f"by_{path.stem.replace('-', '_')}"]
    else:
        stored = xr.load_dataset(path.parents[1] / "predictions" / path.name)
        expected, given = stored["expected"], stored.drop_vars("expected")
        prediction = sc.load_fit(path).predict(given, observed=given)
    # The learners compute in single precision, whose rounding differs between processors.
    bands = prediction["predictive_quantile"].variable
    xr.testing.assert_allclose(bands, expected.variable, atol=1e-5)


@pytest.fixture(params=RUNS, ids=lambda path: f"{path.parts[-2]}-{path.stem}")
def stored(request):
    return request.param


@pytest.fixture
def folder(stored, tmp_path):
    if stored.is_dir():
        return stored
    shutil.unpack_archive(stored, tmp_path / "stored")
    return tmp_path / "stored"


def test_a_stored_run_opens_and_carries_on_as_it_did(stored, folder):
    run, new = sc.load_run(folder), xr.load_dataset(stored.parent / "next_days.nc")
    rescored = sc.score(run.prediction, run.prediction["observed"])
    xr.testing.assert_allclose(rescored["interval_score"], run.scores["interval_score"])
    bands = run.predict(new.drop_dims("quantile")).prediction["predictive_quantile"]
    xr.testing.assert_allclose(bands, new["expected"])


def test_a_stored_run_is_saved_again_whole_with_a_report(folder, tmp_path):
    run = sc.load_run(folder)
    run.save(tmp_path)
    again = sc.load_run(tmp_path)
    xr.testing.assert_equal(again.prediction, run.prediction)
    xr.testing.assert_equal(again.parameters, run.parameters)
    xr.testing.assert_equal(again.fit.dataset, run.fit.dataset)
