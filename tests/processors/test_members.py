import subprocess
import sys

from nsebus.processors.members import LocalMembers

DIES = "import sys, pathlib; from nsebus.processors.members import LocalMembers as M; "
DIES += "m = M(pathlib.Path(sys.argv[1])); m.register('first'); m.register(sys.argv[2])"


def test_only_a_member_whose_process_has_ended_is_dead(tmp_path):
    alive, left = LocalMembers(tmp_path), LocalMembers(tmp_path)
    alive.register("alive")
    left.register("left")
    left.close()
    subprocess.run([sys.executable, "-c", DIES, tmp_path, "../client id-1"], check=True)
    assert list(LocalMembers(tmp_path).take_dead()) == ["../client id-1"]
    assert list(LocalMembers(tmp_path).take_dead()) == []
    alive.close()


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    members = LocalMembers(tmp_path / "file" / "members")
    members.register("member")
    assert list(members.take_dead()) == []
