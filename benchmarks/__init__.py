"""Speed and memory of pmmh, beside its peers. Run `python -m benchmarks` in the checkout."""
