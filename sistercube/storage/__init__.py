"""What is kept on disk: CF NetCDF and Zarr, a run's folder, and their format versions."""
