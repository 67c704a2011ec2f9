"""What every cube shares: names, time, periods, units, alignment, problems and seeds."""
