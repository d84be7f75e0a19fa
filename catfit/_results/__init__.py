"""What the estimators return: tests, estimates, fits and their summaries."""
