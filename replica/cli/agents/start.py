"""`start` and `stop`."""

from replica.cli import options as opt
from replica.cli.output import show, tell


def start(home: opt.Located, as_json: opt.AsJson = False) -> None:
    """Start the daemon in the background. Outside a team's checkout, start your teams' too."""
    from replica.daemon import background

    for team in (teams := home.teams()):
        background.ensure(team, tell)
        tell(f"The home of {team.project} is running.")
    if teams:
        background.ensure(home, tell)
    elif not background.is_made(home):
        from replica.daemon.homes import without_keys

        raise without_keys(home)
    with background.one_at_a_time(home):
        status = background.start(home, tell)
    log = f" Its log is {home.log}." if background.is_in_background(home) else ""
    show(status, as_json, f"{status.name} is running.{log}", "green")


def stop(home: opt.Located, as_json: opt.AsJson = False) -> None:
    """Stop the daemon, and wait for that. Outside a team's checkout, stop your teams' too."""
    from replica.daemon import background

    stopped = any([*map(background.stop, (*home.teams(), home))])
    show({"stopped": stopped}, as_json, "Stopped." if stopped else "No daemon was running.")
