"""The options that say where a broker is, and how to get in."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.api import fields
from replica.cli.option_groups import From
from replica.home import Home

if TYPE_CHECKING:
    from crypto.invitation import Invitation
    from replica.daemon.config import BrokerConfig

_ACCESS = "Broker access"

Brokers = Annotated[
    list[str] | None,
    typer.Option(metavar="URL", help="mqtt://, mqtts://, ws:// or wss://. Repeat for failover."),
]
Username = Annotated[str | None, typer.Option(rich_help_panel=_ACCESS)]
Variable = Annotated[str | None, typer.Option(metavar="VARIABLE", rich_help_panel=_ACCESS)]
File = Annotated[Path | None, typer.Option(metavar="FILE", rich_help_panel=_ACCESS)]


def _access(
    username: Username = None,
    password_file: File = None,
    password_env: Variable = None,
    ca_file: File = None,
    cert_file: File = None,
    key_file: File = None,
) -> dict[str, str]:
    """The settings that were given, by their names in config.toml."""
    given = {name: value for name, value in locals().items() if value}
    return {name: str(v.absolute()) if isinstance(v, Path) else v for name, v in given.items()}


Access = Annotated[dict[str, str], From(_access)]


def broker_config(
    home: Home, settings: Access, urls: list[str] | None, invitation: "Invitation | None"
) -> "BrokerConfig | None":
    """From the options; else from a config.toml in the home; else from the invitation."""
    from replica.daemon import config

    if not (urls or settings) and home.config.exists():
        found = config.load(home.config)
        if found.broker and not (invitation and found.names_own_broker):
            return found.broker
    if invitation and invitation.broker_password and not settings:
        settings = {"username": "replica", "password_file": config.SHARED_PASSWORD}
    if not (urls := urls or ([invitation.broker_url] if invitation else None)):
        if not settings:
            return None
        raise typer.BadParameter(
            "name the broker, such as mqtt://127.0.0.1:1883", param_hint="--broker"
        )
    return fields.check(
        {"url": urls[0] if len(urls) == 1 else urls, **settings}, config.BrokerConfig
    )
