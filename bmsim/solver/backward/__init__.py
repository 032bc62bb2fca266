"""The HJB equations, marched back from the horizon along characteristics."""
