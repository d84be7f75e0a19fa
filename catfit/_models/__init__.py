"""The estimators: each checks its input, builds a design, calls a solver and labels the answer."""
