"""ANOTA: additive models of proportions, from two-way counts."""
