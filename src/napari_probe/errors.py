"""Errors as sentences."""


def describe(error: Exception) -> str:
    """A `ValueError` is written for the user. Any other needs its kind to be understood."""
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
