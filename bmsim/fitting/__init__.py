"""Estimating the laws of losses and of their counts from data."""
