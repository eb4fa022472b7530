"""Log messages about problems that last for several samples."""

import logging

_logger = logging.getLogger(__name__)


class Problems:
    """Logs a problem once when it begins or changes, and once when it ends."""

    def __init__(self) -> None:
        self._open: dict[str, str] = {}

    def report(self, topic: str, message: str) -> None:
        if self._open.get(topic) != message:
            _logger.warning("%s", message)
        self._open[topic] = message

    def clear(self, topic: str, message: str | None = None) -> None:
        if self._open.pop(topic, None) and message:
            _logger.info("%s", message)
