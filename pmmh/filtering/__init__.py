"""The particle filter, its random numbers, and the functions that run it at fixed parameters."""
