"""Venus's periods and thresholds, in one place so that a simulator can shrink them."""

from dataclasses import dataclass

KIB = 1024
MIB = 1024 * KIB


@dataclass(frozen=True)
class Settings:
    cache_bytes: int = 10 * 1024 * MIB
    owner: tuple[int, int] | None = None
    """The uid and gid that all files show. None shows the stored ones, for a shared mount."""

    checkpoint_s: float = 2.0
    """A power cut costs this much work, plus the time that a checkpoint takes."""
    disk_reserve_bytes: int = 16 * MIB
    """File data leaves this much of the disk free, so that removing things still works."""
    ballast_bytes: int = 4 * MIB
    """Given up when another program takes the reserve."""
    inline_bytes: int = 1 * MIB
    """A save of up to this much is published within the call, and larger ones by a thread."""
    whole_file_bytes: int = 2 * MIB
    """A larger file can be read before it has all arrived."""
    trash_files: int = 50_000
    cache_objects: int = 500_000
    """Beyond this many, the names that nothing cached depends on are forgotten."""
    hoard_walk_s: float = 600.0

    batch_records: int = 500
    retry_s: float = 30.0
    """How soon a refused record is offered again."""
    useless_news_bytes: int = 4 * KIB
    """How much news of what is not cached a weak link carries before object callbacks pay."""
    probe_s: float = 60.0
    peer_patience_s: float = 2.0
    """How long servers get to pass work on before Venus carries it to them itself."""
