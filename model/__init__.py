"""The mathematics, with no asyncio and no I/O."""
