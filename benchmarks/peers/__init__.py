"""Other packages' bootstrap filters, each run as a worker process in its own environment."""
