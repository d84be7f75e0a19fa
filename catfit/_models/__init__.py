"""A `Model` for each family: its statistics on given data."""
