"""Many fits for one question: comparing proposals, and calibrating the sampler."""
