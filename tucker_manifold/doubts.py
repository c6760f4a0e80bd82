"""The warning that every layer of the package gives."""


class FitWarning(UserWarning):
    """A fit was returned, but some part of it should not be trusted."""
