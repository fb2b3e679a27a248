"""How Venus says no."""

import os


def error(code: int) -> OSError:
    """For a program on the mount."""
    return OSError(code, os.strerror(code))


class CommandError(Exception):
    """For the user of a command: one line with the cause and the next step."""
