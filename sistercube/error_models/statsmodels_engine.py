"""Both regressions by statsmodels: slow, and independent of our kernels."""

import warnings

import numpy as np

from sistercube.error_models.linear import LinearRegression
from sistercube.error_models.protocol import ErrorModel, Sample, State
from sistercube.error_models.quantile import QuantileRegression


def _table(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    predictors, error, _ = sample.rows()
    return np.column_stack([np.ones(len(error)), predictors]), error


class ReferenceQuantileRegression(QuantileRegression):
    """Iteratively reweighted least squares, which stops a little above the optimum."""

    train_each = ErrorModel.train_each

    def train(self, sample: Sample) -> State:
        from statsmodels.regression.quantile_regression import QuantReg

        table, error = _table(sample)
        # Its tolerances are absolute, so it gets the data at unit scale.
        size, error_size = (np.where(s > 0, s, 1) for s in (abs(table).mean(0), abs(error).mean()))
        model = QuantReg(error / error_size, table / size)
        with warnings.catch_warnings():
            # They concern standard errors, which are not used.
            warnings.simplefilter("ignore", RuntimeWarning)
            found = [model.fit(p, max_iter=5000).params for p in sample.design.probabilities]
        return {"coefficient": np.array(found) * error_size / size}


class ReferenceLinearRegression(LinearRegression):
    """Ordinary least squares."""

    train_each = ErrorModel.train_each

    def train(self, sample: Sample) -> State:
        from scipy.stats import t
        from statsmodels.regression.linear_model import OLS

        table, error = _table(sample)
        found = OLS(error, table).fit()
        values, vectors = np.linalg.eigh(found.normalized_cov_params)
        return {
            "coefficient": found.params,
            "spread": t.ppf(sample.design.probabilities, found.df_resid) * np.sqrt(found.scale),
            "leverage": (vectors * np.sqrt(np.maximum(values, 0))).T,
        }
