"""Each step names the refusals that it may meet. Any other error fails the run."""

from functools import wraps

from replica import ReplicaError

DOWN = "shutting_down", ""
LEAVING = "refused", "is leaving its cluster"
NO_ADMIN = "not_admin", ""
NO_KEY = "revoked", ""
BAD_SINCE = ("refused", "can't tell what had been received"), ("refused", "is in the future")


class Refused(Exception):  # noqa: N818 - it is no error
    """A step was turned down for one of its named reasons. That ends its history."""


def may_meet(*expected):
    """Each is a code, and some words of the message. Any host may be down."""

    def decorate(step):
        @wraps(step)
        async def run(*args, **options):
            try:
                return await step(*args, **options)
            except ReplicaError as error:
                for code, words in (DOWN, *expected):
                    if error.code == code and words in error.message:
                        raise Refused(step.__name__) from error
                raise AssertionError(f"{step.__name__}: {error.code}: {error}") from error

        return run

    return decorate
