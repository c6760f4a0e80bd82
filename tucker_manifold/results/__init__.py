"""A finished fit: its values, its views, and its file."""
