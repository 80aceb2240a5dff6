"""config.toml. configs/replica.toml describes every setting."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from crypto import keyfile
from crypto.invitation import Invitation
from replica.addresses import Address
from replica.api import fields
from replica.api.retention import CompactRequest
from replica.errors import ReplicaError
from replica.facts.chat import Model
from replica.files.text import read_text
from replica.home import Home
from replica.times import parse_duration
from sync.endpoint import Access, Endpoint, EndpointError

VERSION = 1
SHARED_PASSWORD = "share.password"
"""The password of a broker that `replica share` runs. Invitations carry no other kind."""
OFFERED_PASSWORD = "offer.password"
"""The same, on a host whose `share.password` may be that of its inviter's broker."""
_MIN_ROTATE_AFTER_S = 1.0


class _Section(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class BrokerConfig(_Section, frozen=True):
    url: str | Annotated[tuple[str, ...], Meta(min_length=1)]
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    max_publishes_per_second: Annotated[float, Meta(ge=1)] | None = None
    alpn: Annotated[str, Meta(pattern=r"^[!-~]{1,255}$")] | None = None
    client_id_prefix: Annotated[str, Meta(pattern=r"^[!-~]{0,96}$")] = "sf"
    learn: bool = True

    def __post_init__(self) -> None:
        endpoints = self.endpoints
        if self.password_file and self.password_env:
            raise ValueError("give `password_file` or `password_env`, not both")
        named = self.username or all(endpoint.username for endpoint in endpoints)
        if (self.password_file or self.password_env) and not named:
            raise ValueError("a password needs a `username`")
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs a `cert_file`")
        uses_tls = self.ca_file or self.cert_file or self.alpn
        if uses_tls and not any(endpoint.tls for endpoint in endpoints):
            raise ValueError("`ca_file`, `cert_file` and `alpn` need an mqtts:// or wss:// `url`")

    @property
    def is_shared(self) -> bool:
        return self.password_file == SHARED_PASSWORD

    @property
    def urls(self) -> tuple[str, ...]:
        return (self.url,) if isinstance(self.url, str) else self.url

    @property
    def endpoints(self) -> tuple[Endpoint, ...]:
        return tuple(map(Endpoint.parse, self.urls))

    def access(self, base: Path, password: str | None = None) -> Access:
        """Read the secrets and try the certificates. Relative paths start from `base`."""
        files = (self.ca_file, self.cert_file, self.key_file)
        ca_file, cert_file, key_file = (_path(base, name) if name else None for name in files)

        def read_password() -> str | None:
            try:
                sources = self.password_file, self.password_env
                return password or read_secret(base, *sources, "broker password")
            except ReplicaError as error:
                raise EndpointError(error.message) from None

        tls, rate = (ca_file, cert_file, key_file), self.max_publishes_per_second
        names = (self.alpn,) if self.alpn else (), self.client_id_prefix
        access = Access(self.endpoints, self.username, read_password, *tls, rate, *names)
        try:
            if not self.is_shared:  # without that, local work must go on
                read_password()
            if any(files):
                access.tls_context()
        except ValueError as error:
            raise ReplicaError("invalid_config", str(error)) from None
        return access


class ShareConfig(_Section, frozen=True):
    listen: str
    advertise: str | None = None
    password_file: Annotated[str, Meta(min_length=1)] = SHARED_PASSWORD

    def __post_init__(self) -> None:
        Address.parse(self.listen)
        self.advertised("localhost")

    def advertised(self, own_host: str) -> Address:
        """`own_host` stands for a listener on every address."""
        at, named = Address.parse(self.listen), self.advertise
        if not named:
            return at._replace(host=own_host) if at.is_everywhere else at
        if named.count(":") > 1 and not named.startswith("["):
            named = f"[{named}]"
        return Address.parse(named if ":" in named.rpartition("]")[2] else f"{named}:{at.port}")


class LlmConfig(_Section, frozen=True):
    url: str
    model: Annotated[str, Meta(min_length=1)]
    api_key_file: str | None = None
    api_key_env: str | None = None
    timeout: str = "20s"
    max_calls_per_read: Annotated[int, Meta(ge=1, le=1000)] = 16
    judge: Literal["off", "suggest", "link"] = "off"
    judge_all: bool = False
    max_calls_per_hour: Annotated[int, Meta(ge=1, le=100_000)] = 60

    def __post_init__(self) -> None:
        parts = urlsplit(self.url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.password:
            raise ValueError("`url` must be http:// or https:// and a host, with no password")
        if self.api_key_file and self.api_key_env:
            raise ValueError("give `api_key_file` or `api_key_env`, not both")
        if self.judge_all and self.judge == "off":
            raise ValueError('`judge_all` needs `judge = "suggest"` or `"link"`')
        if _duration(self.timeout, "timeout") <= 0:
            raise ValueError("`timeout` must be longer than 0s")

    def access(self, base: Path) -> Model:
        key = read_secret(base, self.api_key_file, self.api_key_env, "API key")
        return Model(self.url, self.model, key, self.timeout, self.max_calls_per_read)


class RetentionConfig(_Section, frozen=True):
    compact_after: str
    expired: str | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.request()

    def request(self) -> CompactRequest:
        patterns = (self.expired,) if isinstance(self.expired, str) else self.expired
        return CompactRequest(_duration(self.compact_after, "compact_after"), expired=patterns)


class SearchConfig(_Section, frozen=True):
    model: Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$")] | None = None

    def locate(self, base: Path | None) -> str | None:
        """A folder as its absolute path, and anything else as a name on the hub."""
        if self.model is None:
            return None
        folder = _path(base or Path(), self.model)
        is_folder = self.model.startswith(("/", ".", "~")) or os.path.isdir(folder)  # noqa: PTH112
        return str(folder.absolute()) if is_folder else self.model


class SecretsConfig(_Section, frozen=True):
    policy: Literal["warn", "refuse", "allow"] = "warn"
    erase_on_request: bool = False


class Config(_Section, frozen=True):
    """Without a broker, a replica exchanges ops by bundles only."""

    version: Literal[1] = 1
    rotate_after: str | None = None
    socket_group: str | Annotated[int, Meta(ge=0, lt=2**32 - 1)] | None = None
    log_format: Literal["text", "json"] = "text"
    broker: BrokerConfig | None = None
    share: ShareConfig | None = None
    llm: LlmConfig | None = None
    retention: RetentionConfig | None = None
    search: SearchConfig = SearchConfig()
    secrets: SecretsConfig = SecretsConfig()

    def __post_init__(self) -> None:
        if self.rotate_after and _duration(self.rotate_after, "rotate_after") < _MIN_ROTATE_AFTER_S:
            raise ValueError("`rotate_after` must be at least 1s")

    @property
    def names_own_broker(self) -> bool:
        """Whether `[broker]` is only the way into what `[share]` runs."""
        broker, share = self.broker, self.share
        return bool(
            broker and broker.is_shared and share and share.password_file == SHARED_PASSWORD
        )


def invited_to(invitation: Invitation) -> BrokerConfig:
    password = {"password_file": SHARED_PASSWORD} if invitation.broker_password else {}
    return fields.check({"url": invitation.broker_url, **password}, BrokerConfig)


def _duration(text: str, field: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise ValueError(f"`{field}`: {error}") from None


def _path(base: Path, name: str) -> Path:
    return base / Path(name).expanduser()


def read_secret(base: Path, file: str | None, variable: str | None, what: str) -> str | None:
    if file is None and variable is None:
        return None
    secret = read_text(_path(base, file)).strip("\r\n") if file else os.environ.get(variable or "")
    if not secret:
        source = f"the file {file} is empty" if file else f"the variable {variable} is not set"
        raise ReplicaError("invalid_config", f"there is no {what}: {source}")
    return secret


def load(path: Path) -> Config:
    try:
        table = _lower_keys(tomllib.loads(read_text(path)))
        if isinstance(version := table.get("version"), int) and version > VERSION:
            raise ValueError(f"it has version {version}, from a newer statefuse-replica; upgrade")
        return fields.check(table, Config)
    except (ValueError, RecursionError, ReplicaError) as error:
        problem = str(error).removeprefix(f"{path}: ")
        raise ReplicaError("invalid_config", f"{path}: {problem}") from None


def of_home(home: Home) -> Config:
    """A team's home searches, and treats secrets, as its owner's does, unless it says otherwise."""
    found, owner = load(home.config), home.owner
    if owner == home or not owner.config.exists():
        return found
    theirs = load(owner.config)
    usual = {"search": SearchConfig(theirs.search.locate(owner.path)), "secrets": theirs.secrets}
    return replace(found, **{k: v for k, v in usual.items() if not has_section(home.config, k)})


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered = {k.lower(): _lower_keys(v) if isinstance(v, dict) else v for k, v in table.items()}
    if len(lowered) < len(table):
        raise ValueError("a setting is given twice, in different letter case")
    return lowered


def has_section(path: Path, name: str) -> bool:
    load(path)
    return name in _lower_keys(tomllib.loads(read_text(path)))


def set_sections(path: Path, **sections: Struct | None) -> None:
    """Replace or remove whole sections, and keep the rest of the file, with its comments."""
    import tomlkit

    load(path)
    document = tomlkit.parse(read_text(path))
    for name, section in sections.items():
        spelled = next((key for key in document if key.lower() == name), name)
        if section is None:
            document.pop(spelled, None)
        else:
            document[spelled] = msgspec.to_builtins(section)
    keyfile.write_private(path.resolve(), tomlkit.dumps(document).encode())


def render(broker: BrokerConfig | None) -> bytes:
    """A new replica's config. JSON's strings, numbers and arrays are also TOML's."""
    lines = [f"version = {VERSION}", "", '# rotate_after = "30d"']
    if broker is not None:
        settings = msgspec.to_builtins(broker).items()
        lines += [
            "",
            "[broker]",
            *(f"{k} = {msgspec.json.encode(v).decode()}" for k, v in settings),
        ]
    return "\n".join([*lines, ""]).encode()
