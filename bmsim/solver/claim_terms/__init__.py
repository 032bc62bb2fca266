"""The expectation over a loss: where wealth drops out, and on a wealth grid."""
