from sistercube.kernels.runoff.sampler import gibbs_variances  # noqa: F401
