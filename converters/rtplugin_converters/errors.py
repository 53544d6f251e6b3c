"""The exception that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the remedy, and holds no patient identity."""


class TemporaryFolderError(InputError):
    """No fault of the input, so no reason to go on without a part of it."""
