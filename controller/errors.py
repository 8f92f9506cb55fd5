"""The one error type that commands show as a message rather than as a traceback."""


class UserError(Exception):
    """A mistake that the user can mend. The message names the cause and the remedy."""
