"""Reading a whole replica, and forging ops to put to it."""

from collections.abc import Iterable, Iterator
from hashlib import sha256
from io import BytesIO

import msgspec
from msgspec.structs import replace

from crypto.envelope import Op
from crypto.ids import from_text
from replica.api.reads import View
from replica.api.writes import Merged
from replica.client.blocking import Client
from replica.limits import MAX_PAGE
from replica.retention import bundles


def pages(client: Client, namespace: str | None = None) -> Iterator[View]:
    page = client.view(namespace, limit=MAX_PAGE)
    yield page
    while page.next:
        page = client.view(namespace, limit=MAX_PAGE, cursor=page.next)
        yield page


def view_hash(client: Client) -> tuple[str, int]:
    """A hash of every byte of the view but `read` and `next`, and how many conflicts it has."""
    digest, conflicts = sha256(), 0
    for page in pages(client):
        # An older daemon gives no `support`, which follows from the candidates.
        rivals = [
            [replace(c, support=()) for c in some]
            for some in (page.unresolved, page.surfaced_conflicts)
        ]
        digest.update(msgspec.json.encode((page.selected, *rivals, page.explanations)))
        conflicts += len(page.surfaced_conflicts)
    return digest.hexdigest(), conflicts


def offer(client: Client, ops: Iterable[Op]) -> Merged:
    bundle = bundles.heading(from_text(client.status().cluster)) + bundles.lines(ops)
    return client._merge(BytesIO(bundle), strict=False)
