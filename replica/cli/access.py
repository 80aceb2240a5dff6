"""The options that say where a broker is, and how to get in."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.api import fields
from replica.cli import options as opt

if TYPE_CHECKING:
    from replica.daemon.config import BrokerConfig

_ACCESS = "Broker access"
_ACCESS_OPTIONS = ("username", "password_file", "password_env", "ca_file", "cert_file", "key_file")

Brokers = Annotated[
    list[str] | None,
    typer.Option(metavar="URL", help="mqtt://, mqtts://, ws:// or wss://. Repeat for failover."),
]
Username = Annotated[str | None, typer.Option(rich_help_panel=_ACCESS)]
Variable = Annotated[str | None, typer.Option(metavar="VARIABLE", rich_help_panel=_ACCESS)]
File = Annotated[Path | None, typer.Option(metavar="FILE", rich_help_panel=_ACCESS)]


def broker_config(
    context: typer.Context, urls: list[str] | None, fallback_url: str | None
) -> "BrokerConfig":
    """From the options; with none, from a config.toml that the operator has put in the home."""
    from replica.daemon import config

    home = opt.home_of(context)
    settings = {
        name: str(Path(value).absolute()) if name.endswith("_file") else value
        for name in _ACCESS_OPTIONS
        if (value := context.params[name])
    }
    if (
        not (urls or settings)
        and home.config.exists()
        and (found := config.load(home.config).broker)
    ):
        return found
    if not (urls := urls or ([fallback_url] if fallback_url else None)):
        raise typer.BadParameter(
            "name the broker, such as mqtt://127.0.0.1:1883", param_hint="--broker"
        )
    return fields.check(
        {"url": urls[0] if len(urls) == 1 else urls, **settings}, config.BrokerConfig
    )
