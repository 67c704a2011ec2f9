"""Files as each format version wrote them, from a synthetic river. They are never made again."""

from pathlib import Path

import pytest
import xarray as xr

import sistercube as sc
from sistercube.error_models import ERROR_MODELS

FOLDERS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())
FITS = [path for folder in FOLDERS for path in sorted(folder.glob("fits/*.nc"))]


def test_the_present_version_has_a_fit_of_every_error_model():
    assert {path.stem for path in FOLDERS[-1].glob("fits/*.nc")} == set(ERROR_MODELS)


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_fit_predicts_what_it_did(path):
    stored = xr.load_dataset(path.parents[1] / "predictions.nc")
    prediction = sc.load_fit(path).predict(stored, covariates=stored[["precipitation"]])
    # The learners compute in single precision, whose rounding differs between processors.
    expected = stored[f"by_{path.stem.replace('-', '_')}"].reset_coords(drop=True)
    xr.testing.assert_allclose(prediction["predictive_quantile"], expected, atol=1e-5)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_run_opens_and_carries_on_as_it_did(folder):
    run, new = sc.load_run(folder / "run"), xr.load_dataset(folder / "next_days.nc")
    rescored = sc.score(run.prediction, run.prediction["observed"])
    xr.testing.assert_allclose(rescored["interval_score"], run.scores["interval_score"])
    bands = run.predict(new.drop_dims("quantile")).prediction["predictive_quantile"]
    xr.testing.assert_allclose(bands, new["expected"])
