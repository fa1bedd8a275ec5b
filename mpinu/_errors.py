"""The two failures that are the user's to act on. Both end a command with exit status 2."""


class InputError(ValueError):
    """A job, file or argument is wrong. The message is one line that names the cause."""


class MethodError(ArithmeticError):
    """The input is valid, but the method cannot solve it. The message says why, and what to try."""
