"""Making a home, and joining with one, can be cut short at any step."""

from unittest import mock

import pytest

from crypto import keyfile
from crypto.invitation import Invitation
from replica import Client
from replica.daemon import config, homes, restoring
from replica.home import Home
from replica.starting import background, moving_in
from tests.support.tools import KEY


def test_a_founding_that_was_cut_short_is_done_again(user):
    home, write = Home.locate(), keyfile.write

    def only_the_root(path, credential):
        if credential.rank != "root":
            raise OSError
        write(path, credential)

    with mock.patch.object(keyfile, "write", only_the_root), pytest.raises(OSError):  # noqa: PT011
        homes.found_cluster(home, "a", None)
    homes.found_cluster(home, "a", None)
    assert len({keyfile.read(path, path.stem).cluster for path in home.path.glob("*.key")}) == 1


def test_a_join_that_was_cut_short_is_finished_by_the_next_start(user, pair):
    home, told, daemon = Home.locate(), [], pair[0]
    background.ensure(home, told.append)
    with Client() as lone:
        lone.claim(*KEY, "carried")
        lone.retract(namespace=KEY[0], subject=KEY[1], predicate=KEY[2], value=0, reason="never")
    invitation = Invitation.from_token(daemon.invite().token)
    for owner, step in ((config, "set_sections"), (restoring, "claim_anew")):
        with mock.patch.object(owner, step, side_effect=EOFError), pytest.raises(EOFError):
            moving_in.join_and_start(
                home, invitation, "b", config.invited_to(invitation), 20, told.append
            )
    background.ensure(home, told.append)
    daemon.sync(2)
    assert (daemon.get(*KEY).values, "bans are not carried" in told[-1]) == (("carried",), True)
    assert not background.is_moving_in(home)
