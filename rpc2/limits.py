"""Limits of the protocol. A sender waits or refuses to stay inside them; a receiver hangs up."""

KIB = 1024
MIB = 1024 * KIB

MAX_FRAME_BYTES = 256 * KIB
MAX_MESSAGE_BYTES = 16 * MIB  # a request or a reply, uncompressed
MAX_PART_BYTES = 4 * MIB
MAX_REASON_CHARS = 2000  # the text of a refusal, or the reason for closing

# For each priority of a connection.
MAX_CALLS = 128
MAX_REQUESTS_BYTES = 32 * MIB

# Parts that were sent and not yet consumed.
MAX_STREAM_BYTES = 16 * MIB
MAX_STREAMS_BYTES = 64 * MIB
