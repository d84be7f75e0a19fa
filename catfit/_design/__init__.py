"""From formulas and response functions to the matrices that the solvers take."""
