"""The files in tests/formats."""

import gzip
import json
import sys
from pathlib import Path

from replica.agents import hosts


def unpack(sample, home):
    """Makes a home of a sample's keys and databases."""
    home.mkdir(exist_ok=True)
    for key in sample.glob("*.key"):
        (home / key.name).touch(0o600)
        (home / key.name).write_bytes(key.read_bytes())
    for packed in sample.glob("*.db.gz"):
        (home / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    (home / "config.toml").write_text("version = 1")
    return home


def as_known(found, known):
    """Without the fields that were added after the sample was made."""
    if isinstance(found, dict) and isinstance(known, dict):
        return {name: as_known(found[name], known[name]) for name in found.keys() & known.keys()}
    if isinstance(found, list) and isinstance(known, list) and len(found) == len(known):
        return [as_known(*pair) for pair in zip(found, known, strict=True)]
    return found


def install_host(sample, user, home):
    """Puts back what `setup` wrote for a host, with this machine's paths."""
    for name, text in json.loads(sample.read_text()).items():
        text = text.replace("/PREFIX/bin", str(Path(sys.executable).parent))
        (path := user / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("/REPLICA_HOME", str(home)))
    return hosts.locate(sample.stem, None)
