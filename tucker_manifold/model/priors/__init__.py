"""What a slice should look like before its own cells are seen: a prior on each mode's rows."""
