"""Each message is a sentence that gives the cause, and where it can the next step."""


class BackupError(Exception):
    pass


class TargetFull(BackupError):
    def __init__(self, address: str) -> None:
        super().__init__(f"{address} is full: free some space, or keep fewer backups.")


class Damaged(BackupError):
    """Something that a backup needs is absent, or is not what was written."""


class UnknownHostKey(BackupError):
    pass
