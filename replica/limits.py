"""Limits on what a replica accepts and keeps. Those of the protocol are in `sync.limits`."""

MAX_OP_BYTES = 256 * 1024
MAX_VALUE_DEPTH = 32
MAX_KEY_PART_BYTES = 512
MAX_NAME_CHARS = 64
MAX_PATTERNS_BYTES = 1024
"""A grant travels in every hello, which must fit the smallest frame."""

MAX_URL_BYTES = 64 * 1024
MAX_REQUEST_BYTES = 16 * 1024 * 1024
MAX_BATCH_WRITES = 10_000
MAX_WAITING_WRITES = 4096
DEFAULT_PAGE = 100
DEFAULT_PATHS = 5
MAX_PAGE = 1000
MAX_PAGE_BYTES = 8 * 1024 * 1024
MAX_WATCHERS = 256
MAX_QUERY_TERMS = 1024
MAX_SEARCH_TERMS = 64
"""Of a query's terms, the rarest count."""
MAX_EXACT_TOTAL = 10_000
MAX_PATH_STEPS = 4

MAX_CLOCK_LEAD_US = 5 * 60 * 1_000_000
MAX_JUNK_BYTES = 64 * 1024 * 1024
MAX_REPORTED_BYTES_PER_PEER = 16 * 1024 * 1024
MAX_REPORTED_BYTES = 128 * 1024 * 1024
"""Excluded ops that an admin fetches for review. Revoked hosts may fill half of it."""
MAX_EVENTS = 100_000
MAX_RECEIPT_BYTES = 16 * 1024 * 1024
MAX_IDEMPOTENCY_KEY_BYTES = 256
MAX_MODEL_ANSWERS = 100_000
