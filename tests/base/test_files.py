"""An output that is not a regular file is never replaced by one."""

import os
import socket
import tempfile
from pathlib import Path

import pytest

from nsebus.base.files import replacing


def write(path, data=b"new"):
    with replacing(path) as draft:
        draft.write_bytes(data)


@pytest.mark.parametrize("target_exists", [True, False])
def test_a_link_stays_and_its_target_is_written(tmp_path, target_exists):
    (tmp_path / "kept").mkdir()
    target, link = tmp_path / "kept/target", tmp_path / "link"
    link.symlink_to("kept/target")
    if target_exists:
        target.write_bytes(b"old")

    write(link)

    assert (link.is_symlink(), target.read_bytes()) == (True, b"new")
    assert list(target.parent.iterdir()) == [target]


def test_a_pipe_gets_the_whole_output_or_none_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pipe, link = tmp_path / "pipe", tmp_path / "link"
    os.mkfifo(pipe)
    link.symlink_to(pipe)
    with os.fdopen(os.open(pipe, os.O_RDWR | os.O_NONBLOCK), "rb", buffering=0) as reader:
        with pytest.raises(ZeroDivisionError), replacing(pipe) as draft:
            draft.write_bytes(b"half")
            raise ZeroDivisionError
        write(pipe, b"one ")
        write(link, b"two")
        assert reader.read(100) == b"one two"
    assert pipe.is_fifo() and link.is_symlink()


def test_a_socket_and_a_folder_are_refused_by_name():
    Path("folder").mkdir()
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        for name in ("socket", "folder"):
            with pytest.raises(OSError) as refused:
                write(Path(name))
            assert refused.value.filename == name
    assert Path("socket").is_socket()
