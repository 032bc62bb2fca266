"""The mathematics of many drivers on one contract: their steady state, and the scale that pays for itself."""
