"""Labels, time and the readers of files."""
