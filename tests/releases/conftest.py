import json
import subprocess
from functools import partial

import pytest

from scripts import releases


class Released:
    """The first release, working on the homes of a `LocalCluster`."""

    def __init__(self, lab):
        self._lab = lab
        self.python = releases.python()

    def _command(self, name, *arguments):
        return [*self.python, "-m", "replica", "--home", self._lab.home(name).path, *arguments]

    def run(self, name, *arguments):
        """A command's answer, as JSON."""
        return json.loads(subprocess.check_output(self._command(name, *arguments, "--json")))

    def start(self, name):
        self._lab.spawn(name, self._command(name, "serve"))
        self._lab.wait_for(name, partial(self._lab.is_serving, name))
        self._lab.wait_for_broker(name)

    def add(self, name):
        lab = self._lab
        if lab.names:
            self.run(name, "join", lab[lab.names[0]].invite().token, "--name", name)
        else:
            self.run(name, "init", "--name", name, "--broker", lab.broker.url)
        lab.names.append(name)
        self.start(name)


@pytest.fixture
def released(lab):
    try:
        return Released(lab)
    except releases.MissingReleaseError as error:
        pytest.skip(str(error))
