"""Every period and threshold of a server, so that a simulator can shrink them."""

from dataclasses import dataclass

_MIB = 1024 * 1024
_HOUR_S = 3600.0
DAY_S = 24 * _HOUR_S


@dataclass(frozen=True)
class Settings:
    slice_rows: int = 500
    """Records, rows or chunks that background work handles before it lets others run."""
    slice_pause_s: float = 0.0
    """On virtual time, only a pause lets anything arrive between two slices."""
    entry_records: int = 100
    """A longer batch becomes several log entries."""
    remembered_ticks: int = 1_000_000
    """How many changes back a stamp still yields a change list."""
    watched_directories: int = 100_000
    """Beyond this, a client watches the whole volume."""
    strong_wait_s: float = 1.0
    """How long a strong write waits for a client to answer its callback."""
    catch_up_s: float = 2.0
    """How long a record that builds on something unknown waits for peers to supply it."""
    lease_s: float = 3.0
    """How long after a certifier's last word its voters refuse to elect another."""
    vote_wait_s: float = 5.0
    """How long a certifier waits for votes, and a voter for the entries that it must hold."""

    reserve_bytes: int = 256 * _MIB
    """Kept free for removals and upkeep. At most an eighth of the disk."""
    pack_bytes: int = 16 * _MIB

    push_gap_s: float = 0.02
    """The pause after a push, in which the next batch gathers."""
    forward_delay_s: float = 0.5
    """How long entries of other servers wait for those servers to deliver them."""
    exchange_period_s: float = 30.0
    retry_s: float = 1.0
    replay_records: int = 60_000
    """Replicas that are further apart resolve by state transfer, since a replay is in memory."""
    hole_patience_s: float = _HOUR_S
    """How long an entry waits for a chunk that every reachable server has lost."""
    transfer_changes: int = 200_000
    """Rows that may change behind a state transfer before it must compare them all again."""

    trim_period_s: float = 60.0
    trim_age_s: float = _HOUR_S
    """Entries are kept this long even if all members have them."""
    collect_period_s: float = 6 * _HOUR_S
    chunk_grace_s: float = DAY_S
    """How long a chunk that nothing needs is kept after it was last uploaded or asked about."""
    hurried_s: float = 600.0
    """Caps the three above while the disk is full."""
    trace_life_s: float = 730 * DAY_S
    scrub_period_s: float = 7 * DAY_S
