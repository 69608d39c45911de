"""The error that the command line shows as one message, with no traceback."""


class UserError(Exception):
    """Something the user can put right. The message names the cause and, if known, the remedy."""


class Interrupted(Exception):
    """The worker was told to stop while it waited. Nothing is lost."""


class LineError(UserError):
    """A fault in one line of a file, or one row of a table."""

    def __init__(self, text: str, line: int, cause: str) -> None:
        super().__init__(text)
        self.line, self.cause = int(line), cause
