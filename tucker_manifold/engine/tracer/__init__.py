"""Record a formula once, differentiate it, and replay it on arrays."""
