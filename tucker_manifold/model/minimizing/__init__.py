"""``minimize``: the one loop, for any loss."""
