"""The error that the command line shows as one message, with no traceback."""


class UserError(Exception):
    """Something the user can put right. The message names the cause and, if known, the remedy."""


class Interrupted(Exception):
    """The worker was told to stop while it waited. Nothing is lost."""
