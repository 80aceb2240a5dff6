import random

from crypto.channel import Exchange, Opener, Sealer


def test_two_runs_share_a_key_for_each_direction():
    ours, theirs = Exchange(), Exchange()
    (we_seal, we_open), (_, they_open) = ours.channel(theirs.public), theirs.channel(ours.public)
    sealed = we_seal.seal(b"cluster", b"memory")
    assert b"memory" not in sealed
    assert we_open.open(b"cluster", sealed) is None, "a reflected frame must not open"
    assert they_open.open(b"other cluster", sealed) is None
    assert Exchange().channel(ours.public)[1].open(b"cluster", sealed) is None
    assert they_open.open(b"cluster", sealed) == b"memory"


def test_a_low_order_public_key_makes_no_channel():
    assert Exchange().channel(bytes(32)) is None


def test_each_message_opens_once_in_any_order():
    sealer = Sealer.generate()
    opener, plain = Opener(sealer.secret), [b"%d" % n for n in range(200)]
    sealed = [sealer.seal(b"", message) for message in plain] * 2
    random.Random(0).shuffle(sealed)
    assert sorted(filter(None, (opener.open(b"", box) for box in sealed))) == sorted(plain)


def test_a_message_older_than_the_window_is_not_opened():
    sealer = Sealer.generate()
    opener, sealed = Opener(sealer.secret), [sealer.seal(b"", b"x") for _ in range(5000)]
    assert opener.open(b"", sealed[-1]) == b"x"
    assert opener.open(b"", sealed[0]) is None
