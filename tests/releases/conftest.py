import json
import subprocess
from functools import partial

import pytest

from scripts import releases


class Released:
    """One release, working on the homes of a `LocalCluster`."""

    def __init__(self, lab, commit):
        self._lab, self.commit = lab, commit
        try:
            self.python = releases.python(commit)
        except releases.MissingReleaseError as error:
            pytest.skip(str(error))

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


@pytest.fixture(params=releases.RELEASES)
def released(request, lab):
    return Released(lab, request.param)


@pytest.fixture
def first_release(lab):
    """For what only that release lacks."""
    return Released(lab, releases.FIRST)
