"""Several files as one record: of one place, of many stations, or of many forecasts."""
