from sistercube.kernels.quantile.regression import solve_each, solve_pooled  # noqa: F401
