"""The figures behind `pmmh.plots` and the report. Matplotlib is imported on first use."""
