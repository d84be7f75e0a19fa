"""Models of the cells of one table."""
