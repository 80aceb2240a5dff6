"""Traffic in a large cluster on a perfect network, where processor time costs nothing."""

import asyncio

from sync import limits

# Whole rounds of idle hellos, so that they cancel out between two windows.
_WINDOW_S = 4 * limits.HELLO_MAX_GAP_S
_WRITES_PER_S = 25


async def measure(world, size):
    """A row of the table in docs/performance.md."""
    hosts = await world.cluster(size)

    def totals():
        links = [host.wire.state for host in hosts]
        return sum(link.bytes_received for link in links), sum(link.frames_sent for link in links)

    await asyncio.sleep(_WINDOW_S)
    start = totals()
    await asyncio.sleep(_WINDOW_S)
    idle = totals()
    window = asyncio.create_task(asyncio.sleep(_WINDOW_S))
    for host in hosts:
        await host.claim("scale", host.name, "is", "here")
        await asyncio.sleep(1 / _WRITES_PER_S)
    await window
    idle_bytes, busy_bytes = idle[0] - start[0], totals()[0] - idle[0]
    await world.settle()
    cells = (
        size,
        f"{idle_bytes / size / _WINDOW_S:,.0f} B/s",
        f"{(idle[1] - start[1]) / _WINDOW_S:.1f}",
        f"{(busy_bytes - idle_bytes) / size / size:,.0f} B",
    )
    return f"| {' | '.join(map(str, cells))} |"
