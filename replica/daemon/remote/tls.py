"""The listener's certificate, which may be renewed while the daemon runs."""

import logging
import ssl
from pathlib import Path

from replica.errors import ReplicaError

log = logging.getLogger(__name__)


class Certificate:
    def __init__(self, chain: Path, key: Path) -> None:
        self._files = chain, key
        try:
            self._stamps, self._context = self._look(), self._load()
        except OSError as error:
            raise ReplicaError("invalid_config", self._problem(error)) from None

    def _look(self) -> list[tuple[int, int]]:
        return [((found := path.stat()).st_ino, found.st_ctime_ns) for path in self._files]

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(*self._files, password="")  # an encrypted key must not prompt
        return context

    def _problem(self, error: OSError) -> str:
        chain, key = self._files
        return f"the certificate {chain} or its key {key} can't be used: {error}"

    def context(self) -> ssl.SSLContext:
        """While the new files can't be used, as when only one has been replaced, the old serve."""
        try:
            if (stamps := self._look()) != self._stamps:
                self._stamps = stamps
                self._context = self._load()
        except FileNotFoundError:
            pass
        except OSError as error:
            log.warning("%s", self._problem(error))
        return self._context
