"""From bytes to lines, cells, numbers, dates and a regular time axis."""
