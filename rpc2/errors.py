"""The ways in which a call fails."""


class Refused(Exception):
    """The peer answered, and said no. `code` is for programs and `message` for people."""

    def __init__(self, code: str, message: str = "") -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message or self.code


class LinkDown(Exception):
    """No connection, or it was lost. A call that fails so may or may not have been carried out."""


class ProtocolError(Exception):
    """The peer broke the protocol. The connection closes, and its callers see LinkDown."""
