"""The questions that users ask, answered with the solver and the simulator together."""
