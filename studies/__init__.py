"""Studies and the benchmark, on the public API. Run one from the checkout: `python -m studies.NAME`."""
