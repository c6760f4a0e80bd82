"""Record a formula once, differentiate it, and replay it on arrays or as compiled code."""
