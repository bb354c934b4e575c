"""The verdict on a fit. Each check takes a `Fitted` and yields what it finds wrong."""
