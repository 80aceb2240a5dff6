import pytest

from replica.daemon import environment
from replica.daemon.config import BrokerConfig, Config
from tests.support.tools import refusal


def test_variables_win_over_the_file_and_a_secret_is_only_named():
    stored = Config(
        broker=BrokerConfig("mqtt://old", "me", password_file="old", client_id_prefix="x")
    )
    given = {
        "REPLICA_BROKER": "mqtt://a, mqtt://b",
        "REPLICA_BROKER_PASSWORD": "hunter2",
        "REPLICA_BROKER_MAX_PUBLISHES_PER_SECOND": "90",
        "REPLICA_RETENTION_COMPACT_AFTER": "30d",
        "REPLICA_ROTATE_AFTER": "",
        "REPLICA_BROKER_PORT": "tcp://10.0.0.1:1883",  # as Kubernetes sets for a service
    }
    found = environment.overlay(stored, given)
    expected = {
        "password_env": "REPLICA_BROKER_PASSWORD",
        "max_publishes_per_second": 90,
        "client_id_prefix": "x",
    }
    assert found.broker == BrokerConfig(("mqtt://a", "mqtt://b"), "me", **expected)
    assert (found.retention.compact_after, found.rotate_after) == ("30d", None)


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("REPLICA_ROTATE_AFTER", "soon", "REPLICA_ROTATE_AFTER set.*`rotate_after`"),
        ("REPLICA_BROKER_URL", "mqtt://localhost..:1883", "bad host"),
        ("REPLICA_LLM_MODEL", "judge", "missing field `url`"),
    ],
)
def test_a_bad_variable_is_named(name, value, problem):
    with refusal("invalid_config", problem):
        environment.overlay(Config(), {name: value})
