"""The checks of `diagnose`. Each takes a `Fitted` and yields what it finds wrong."""
