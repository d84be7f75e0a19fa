"""Models of response functions, F(π) = Xβ."""
