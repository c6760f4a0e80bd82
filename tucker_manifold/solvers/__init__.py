"""The descent loop, with its step rules, pruning rules and trimming."""
