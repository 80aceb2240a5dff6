"""Traffic in a large cluster on a perfect network, where processor time costs nothing."""

import asyncio

_IDLE_S = 60
_WRITES_PER_S = 25


async def measure(world, size):
    """A row of the table in docs/performance.md."""
    hosts = await world.cluster(size)

    def totals():
        links = [host.link.state for host in hosts]
        return sum(link.bytes_received for link in links), sum(link.frames_sent for link in links)

    await asyncio.sleep(_IDLE_S)
    start = totals()
    await asyncio.sleep(_IDLE_S)
    idle = totals()
    for host in hosts:
        await host.claim("scale", host.name, "is", "here")
        await asyncio.sleep(1 / _WRITES_PER_S)
    await world.settle()
    cells = (
        size,
        f"{(idle[0] - start[0]) / size / _IDLE_S:,.0f} B/s",
        f"{(idle[1] - start[1]) / _IDLE_S:.1f}",
        f"{(totals()[0] - idle[0]) / size / size:,.0f} B",
    )
    return f"| {' | '.join(map(str, cells))} |"
