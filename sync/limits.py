"""Every bound and timer of the protocol. docs/limits.md explains those that operators meet."""

MAX_FRAME_BYTES = 64 * 1024
MIN_FRAME_BYTES = 4 * 1024
FRAME_OVERHEAD_BYTES = 384
"""Room in a frame for its header, encryption and the message's own fields."""

MAX_PEERS = 256
MAX_IN_FLIGHT = 10
MAX_PULL_TASKS = 100_000
MAX_PARTIAL_OPS = 16
MAX_BACKLOG_BYTES = 2 * 1024 * 1024
"""Ops received and not yet admitted. Past it, pulls wait and pushes are skipped."""
MAX_PUSH_BYTES = 256 * 1024
"""Local ops waiting to be pushed. Past it, peers pull at their own pace."""
MAX_LOADS = 32
"""Requests whose ops are being read from storage, over all peers."""
MAX_OUTBOX_BYTES = 4 * 1024 * 1024
MAX_INBOX_FRAMES = 256
MAX_RECENT_ROOTS = 256
MAX_RECENT_FRAMES = 1024
"""Remembered, so that one which comes by a second broker is known."""

MAX_BROKERS = 8
"""That a replica takes up, besides its config's and its own."""
BROKER_CLIENTS = 512
BROKER_SUBSCRIPTIONS = 16
BROKER_BACKLOG = 256
BROKER_PACKET_BYTES = 2 * MAX_FRAME_BYTES

DIGESTS_PER_PREFIX = 64
MAX_ASK_PREFIXES = 16
MAX_HAVE_IDS = 64
MAX_WANT_RANGES = 128
MAX_PROBE_IDS = 100
MAX_HANDOVERS = 6

ANSWERS_PER_PEER_PER_S = 400
HELLOS_PER_S = 500
STRANGERS_PER_S = 100
JOINS_PER_S = 10
NOTES_PER_PEER_PER_S = 5

HELLO_DEBOUNCE_S = 0.05
HELLO_MIN_GAP_S = 0.25
HELLO_BYTES_PER_S = 4000
"""What the hellos of a whole busy cluster may add up to, until each comes at the longest gap."""
HELLO_MAX_GAP_S = 15.0
PRESENCE_S = 50.0
FORGET_PEER_S = 600.0
CHALLENGE_RETRY_S = 0.5
CHALLENGE_ATTEMPTS = 4
MAX_OPEN_CHALLENGES = 256
ECHO_TIMEOUT_S = 5.0
PUSH_GAP_S = 0.002

REQUEST_TIMEOUT_S = 1.0
MAX_REQUEST_TIMEOUT_S = 15.0
PULL_STRIKES = 4
PULL_WITHOUT_PROGRESS_S = 30.0
MAX_PULL_GAP_S = 2.0
MAX_PEER_PENALTY_S = 120.0
SETTLED_S = 600.0
EVICTION_S_PER_OP = 0.001
"""How long a peer is given to evict what we just did: about ten times what it usually takes."""
MAX_EVICTION_WAIT_S = 120.0
