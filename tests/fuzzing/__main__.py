"""Fuzzes one parser with atheris. An input that fails is saved as crash-<hash>."""

import argparse
import logging
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["crypto", "sync", "replica"]):
    from tests.fuzzing.targets import TARGETS

parser = argparse.ArgumentParser(prog="scripts/fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("--seconds", type=int, default=120)
options = parser.parse_args()
target, samples = TARGETS[options.target]
logging.disable(logging.CRITICAL)
with tempfile.TemporaryDirectory() as corpus:
    for number, sample in enumerate(samples):
        Path(corpus, str(number)).write_bytes(sample)
    atheris.Setup(["fuzz", corpus, f"-max_total_time={options.seconds}"], target)
    atheris.Fuzz()
