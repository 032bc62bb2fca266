"""A scale from a spreadsheet."""
