"""Structured logs, quiet by default, with no global configuration.

Events go through the program's own structlog set-up if it has one, and otherwise to the standard logger
"fieldmesh".
"""

import logging
import sys
from typing import Any

_STANDARD = logging.getLogger("fieldmesh")
_STANDARD.addHandler(logging.NullHandler())


class Log:
    """Events bound to a context, such as the agent's id."""

    def __init__(self, **context: object) -> None:
        self._context = context

    def info(self, event: str, **details: Any) -> None:
        self._emit(logging.INFO, event, details)

    def warning(self, event: str, **details: Any) -> None:
        self._emit(logging.WARNING, event, details)

    def error(self, event: str, **details: Any) -> None:
        self._emit(logging.ERROR, event, details)

    def _emit(self, level: int, event: str, details: dict[str, Any]) -> None:
        # Importing structlog takes a tenth of a second, which a quiet run need not pay.
        enabled = _STANDARD.isEnabledFor(level)
        if not enabled and "structlog" not in sys.modules:
            return
        import structlog  # which waits, if another thread is in the midst of importing it

        if structlog.is_configured():
            logger = structlog.get_logger("fieldmesh")
        elif not enabled:
            return
        else:
            renderer = structlog.processors.LogfmtRenderer(key_order=["event"])
            logger = structlog.wrap_logger(_STANDARD, [structlog.processors.format_exc_info, renderer])
        logger.bind(**self._context).log(level, event, **details)
