"""What every cube shares: names, time, periods, probabilities, chunks, seeds and NetCDF."""
