import re

import pytest

from replica import credentials
from tests.support.credentials import made_up

SHA = "3f786850e387550fdab836ed7e6dc881de23001b"


@pytest.mark.parametrize("seed", range(3))
def test_common_kinds_are_found_and_masked_whole(seed):
    for secret in made_up(seed):
        text = f"For staging use {secret} (ask first)"
        assert [*credentials.kinds({"a": [text]})], secret
        longest = max(
            re.findall("[A-Za-z0-9]+", secret.partition("AccountKey")[2] or secret), key=len
        )
        masked = credentials.masked(text)
        assert masked.startswith("For staging use ")
        assert len(longest) < 16 or longest[-12:] not in masked


@pytest.mark.parametrize(
    "text",
    [
        f"fixed in {SHA}",
        f"image sha256:{SHA}{SHA[:24]}",
        "tenant 123e4567-e89b-12d3-a456-426614174000",
        "export OPENAI_API_KEY=$OPENAI_API_KEY",
        "api_key = os.environ['ANTHROPIC_API_KEY']",
        "password: ${{ secrets.DB_PASSWORD }}",
        "the password is stored in 1Password",
        "password is base64-encoded",
        "password: /run/secrets/db_password",
        "postgres://user:password@localhost:5432/db",
        "postgres://postgres:postgres@localhost/test",
        "token: GITHUB_PERSONAL_ACCESS_TOKEN",
        "secret: prod-eu-west-1-billing-credentials",
        "AKIAIOSFODNN7EXAMPLE",
        "sk-ant-api03-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxx",
        "sk-learn-compatible-estimators-are-required",
        "keys start with -----BEGIN RSA PRIVATE KEY----- and are never committed",
        "bypass=SomethingLongEnough1",
    ],
)
def test_hashes_ids_names_and_placeholders_are_none(text):
    assert credentials.masked(text) == text


def test_a_predicate_or_a_member_names_its_value():
    assert credentials.masked("Tr0ub4dor&3", "db password") == credentials.MASK
    assert credentials.masked({"password": "Tr0ub4dor&3", "n": 1}) == {
        "password": "[secret]",
        "n": 1,
    }
    assert credentials.masked("Tr0ub4dor&3", "build id") == "Tr0ub4dor&3"
