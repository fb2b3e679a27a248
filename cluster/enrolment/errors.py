"""The ways in which joining and renewing fail."""


class EnrolmentError(Exception):
    """Its message is complete, and meant for the user."""


class NotJoined(EnrolmentError):
    """The folder holds no membership."""
