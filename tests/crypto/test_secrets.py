"""Key files and invitation tokens."""

import base64

import pytest

from crypto import keyfile
from crypto.invitation import Invitation, TokenError
from crypto.keyfile import Credential, KeyFileError
from crypto.keys import SecretKey

KEY = SecretKey(b"s" * 32)
SEED = base64.b64encode(KEY.seed).decode()
INVITATION = Invitation(b"c" * 32, b"s" * 32, "mqtt://127.0.0.1:1883")


@pytest.fixture
def path(tmp_path):
    keyfile.write(tmp_path / "member.key", Credential("member", bytes(32), KEY))
    return tmp_path / "member.key"


def rewrite(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


def test_a_key_file_is_private_and_reads_back(path):
    assert path.stat().st_mode & 0o777 == 0o600
    assert keyfile.read(path, "member").key.public == KEY.public


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.chmod(0o644), "readable by other users"),
        (lambda path: path.write_text(path.read_text()[:-20]), "is damaged"),
        (rewrite(SEED, "A" + SEED[1:]), "is damaged"),
        (rewrite('"version": 1', '"version": 2'), "newer version"),
        (rewrite('"member"', '"root"'), "rank root, not member"),
    ],
)
def test_each_fault_of_a_key_file_has_its_own_message(path, harm, message):
    harm(path)
    with pytest.raises(KeyFileError, match=message) as caught:
        keyfile.read(path, "member")
    assert SEED[1:] not in str(caught.value)


def test_a_token_survives_line_wrapping():
    token = INVITATION.to_token()
    assert Invitation.from_token(f" {token[:70]}\r\n{token[70:]}\n") == INVITATION


def test_a_token_that_is_cut_short_or_mistyped_is_refused():
    token = INVITATION.to_token()
    for at in range(len(token)):
        for damaged in (token[:at], token[:at] + "10"[token[at] == "1"] + token[at + 1 :]):
            with pytest.raises(TokenError):
                Invitation.from_token(damaged)


def test_no_repr_shows_a_secret():
    assert "ssss" not in repr([INVITATION, Credential("member", bytes(32), KEY)])
