"""Models of one response with several predictors."""
