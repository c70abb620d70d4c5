"""The one exception that users see."""


class InputError(Exception):
    """Bad input. The message names the file or key, the cause and the remedy."""
