import re

import pytest

from replica.daemon import config
from tests.support.tools import ROOT, refusal

SAMPLE = (ROOT / "configs" / "replica.toml").read_text()


def test_the_sample_loads_and_mentions_every_setting():
    assert config.load(ROOT / "configs" / "replica.toml").rotate_after == "30d"
    sections = config._Section.__subclasses__()
    settings = {name for section in sections for name in section.__struct_fields__}
    assert set(re.findall(r"(?m)^(?:# )?\[?(\w+)(?: =|\])", SAMPLE)) == settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_means_the_same(tmp_path, encoding):
    text = "# Café\n" + SAMPLE.replace("[broker]", "[Broker]")
    (path := tmp_path / "config.toml").write_text(text, encoding, newline="\r\n")
    assert config.load(path) == config.load(ROOT / "configs" / "replica.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 1\nrotate_after = 30d", "line 2"),
        ('rotate_after = "soon"', "`rotate_after`"),
        ("version = 2", "newer"),
        ('[broker]\nurl = "mqtt://h"\npasword_file = "x"', "unknown field `pasword_file`"),
        ('[broker]\nurl = "mqtt://u:hunter2@h"', "use `password_file`"),
        ('[broker]\nurl = "mqtt://h"\nca_file = "ca.pem"', "need an mqtts://"),
    ],
)
def test_a_bad_config_names_the_line_or_the_field(tmp_path, text, message):
    (path := tmp_path / "config.toml").write_text(text)
    with refusal("invalid_config", message):
        config.load(path)
