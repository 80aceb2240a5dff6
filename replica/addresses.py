"""HOST:PORT, as people write where a server listens."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple, Self

_FORM = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """With no host, it means every address of this machine. Raises ValueError."""
        if not (match := _FORM.fullmatch(text.strip())) or not 0 < int(match[3]) < 1 << 16:
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:8420 or [::1]:8420")
        host = match[1] or match[2] or "0.0.0.0"
        try:
            host.encode("idna")
        except UnicodeError:
            raise ValueError(f"{host!r} is not a valid host") from None
        return cls(host, int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_everywhere(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        with suppress(ValueError):
            return ip_address(self.host).is_loopback
        return self.host == "localhost"

    def from_here(self) -> Self:
        """Where a program on this machine connects to it."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))
