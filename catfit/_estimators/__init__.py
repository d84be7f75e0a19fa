"""The public functions that fit and compare models: each checks its options, and wraps a model in its result."""
