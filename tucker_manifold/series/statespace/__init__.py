"""Serial correlation: what each series remembers of its own past, and what series share."""
