"""Running background work so that it is always cancelled and its errors are always seen."""

import asyncio
from collections.abc import Awaitable


async def race(*work: Awaitable[object]) -> None:
    """Run coroutines or tasks until one ends, cancel the others, and raise what any has raised."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
    for result in results:
        if isinstance(result, Exception):
            raise result
