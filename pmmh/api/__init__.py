"""The public functions that run a model: arguments in, results out."""
