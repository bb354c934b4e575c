"""Bytes to a table of cells, and cells to numbers and dates. It knows nothing of models."""
