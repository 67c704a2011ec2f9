"""What `forest`, `blend` and `boosting` share: predictors, preparation and calibration."""
