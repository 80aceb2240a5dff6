"""Small git checkouts."""

from tests.support.tools import git

CODE = """import os

def limit():
    most_requests_a_minute = 600
    return most_requests_a_minute

print(1)
"""
REMOTE = "https://host.invalid/team/shop"


def commit(folder, **files):
    for name, text in files.items():
        (folder / name).write_text(text)
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", "more")


def clone(shop, *options):
    git(shop.parent, "clone", "-q", *options, f"file://{shop}", "peer")
    return shop.parent / "peer"
