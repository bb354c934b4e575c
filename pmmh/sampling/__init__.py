"""Particle marginal Metropolis-Hastings: warm-up, moves, chains, and the fit that they make."""
