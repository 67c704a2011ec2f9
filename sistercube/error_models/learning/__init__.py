"""What the learners share: predictors, the training table, trees, and calibration by years."""
