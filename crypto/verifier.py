"""A process that verifies op signatures, so that big batches don't contend for the GIL.

Run as `python -m crypto.verifier CLUSTER_HEX`. A request is a 4-byte count and that many
records of author, signature and op id. The answer is one byte per record, 1 for valid.
It exits when its input closes, so it never outlives a killed daemon.
"""

import os
import signal
import sys

from crypto.keys import Domain, verify

RECORD_BYTES = 128


def verify_records(cluster: bytes, records: bytes) -> bytes:
    starts = range(0, len(records), RECORD_BYTES)
    return bytes(
        verify(record[:32], record[32:96], Domain.OP, cluster, record[96:])
        for record in (records[at : at + RECORD_BYTES] for at in starts)
    )


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(5)  # on few cores, the daemon's one writer is what everything else waits for
    cluster = bytes.fromhex(sys.argv[1])
    while count := int.from_bytes(sys.stdin.buffer.read(4)):
        records = sys.stdin.buffer.read(count * RECORD_BYTES)
        sys.stdout.buffer.write(verify_records(cluster, records))
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
