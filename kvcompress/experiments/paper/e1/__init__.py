"""E1, the census: how large rho is on the heads of a real model."""
