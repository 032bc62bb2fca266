"""Contracts with no horizon: solved as one cycle where the solution repeats, and cut off where it does not."""
