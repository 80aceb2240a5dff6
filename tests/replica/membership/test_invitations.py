import shutil

import pytest

from tests.support.tools import refusal, run, run_json


def test_an_invitation_is_listed_without_its_secret_until_it_is_used_up_or_cancelled(lab, pair):
    home = lab.home("alpha").path
    made = run_json("invite", "--uses", 2, "--namespace", "team/*", home=home)
    lab.add(["charlie"], made["token"])
    (listed,) = run_json("invite", "list", home=home)["items"]
    assert (listed["id"], listed["uses_left"], listed["joined"]) == (made["id"], 1, ["charlie"])
    assert "team/*" in run("invite", "list", home=home).stdout
    assert made["token"] not in run("invite", "cancel", made["token"], home=home, code=1).stderr
    assert "It had let in charlie" in run("invite", "cancel", made["id"][:6], home=home).stdout
    assert lab["alpha"].invitations().items == ()
    with refusal("refused", "was cancelled"):
        lab.add(["delta"], made["token"])


@pytest.mark.parametrize("copy", ["backup", "plain copy", "image"])
@pytest.mark.long
def test_a_restore_does_not_bring_a_used_invitation_back_to_life(lab, pair, folder, copy):
    alpha, home = pair[0], lab.home("alpha")
    used, unused, cancelled = (alpha.invite() for _ in range(3))
    alpha.backup(folder / "backup")
    lab.stop("alpha")
    shutil.copy(home.database, folder / "plain copy")
    shutil.copytree(home.path, folder / "image")
    lab.start("alpha")
    lab.add(["charlie"], used.token)
    alpha.cancel_invitation(cancelled.id)
    lab.stop("alpha", "charlie", "bravo")
    if copy == "image":
        shutil.copytree(folder / copy, home.path, dirs_exist_ok=True)
        lab.start("alpha", "charlie")
        alpha.sync()
    else:
        shutil.copy(folder / copy, home.database)
        lab.start("alpha")
        with refusal("refused", "was cancelled"):
            lab.add(["delta"], cancelled.token)
    with refusal("refused", "used up"):
        lab.add(["delta"], used.token)
    lab.add(["delta"], unused.token)
