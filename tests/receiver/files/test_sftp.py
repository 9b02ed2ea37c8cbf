import random
import socket
from datetime import date, time

import asyncssh
import pytest

from nsebus.base.errors import SetupError
from nsebus.runtime.ports import free_port
from tests.receiver.support import FRIDAY, MONDAY, packed, put

WEDNESDAY = date(2024, 11, 27)


def stock(root, *paths, sampled=b""):
    for path in paths:
        put(root / path, packed(path.encode() + sampled))


def test_openssh_gives_the_newest_earlier_master_and_then_the_day_in_numeric_order(rig, openssh, tmp_path):
    root, large = tmp_path / "CM01", packed(random.Random(1).randbytes(1_200_000))
    stock(root / "SECURITY", "November262024/Securities.DAT")
    put(root / "SECURITY/November272024/Securities.DAT", large)
    (root / "SECURITY/November282024").mkdir()
    stock(root / "DATA", "November282024/1.mkt.gz")
    stock(root / "DATA/November292024", "10.mkt.gz", "9.IND.gz", "9.mkt", "9.oi.gz")
    (root / "DATA/November292024/11.mkt.gz").symlink_to("10.mkt.gz")
    stock(root, "BHAVCOPY/November292024/CMBhavcopy_29112024.txt")

    receiver = rig("snapshot", root=str(root), **openssh.settings(openssh.address))

    receiver.until(lambda: len(receiver.files) == 6)
    assert receiver.files[0] == (WEDNESDAY, "Securities.DAT", large)
    assert receiver.names[1:] == ["9.mkt", "9.IND.gz", "10.mkt.gz", "11.mkt.gz", "CMBhavcopy_29112024.txt"]


@pytest.mark.parametrize("root", [None, "/CM02", "/CM05", "/CM30"])
def test_each_product_root_is_read(rig, sftp, tmp_path, root):
    for product in ("CM01", "CM02", "CM05", "CM30"):
        put(tmp_path / "nse" / product / "DATA/November292024/1.mkt.gz", packed(f"/{product}".encode()))

    receiver = rig("snapshot", root=root, **sftp.settings(sftp.serve(tmp_path / "nse")))

    assert receiver.until(lambda: receiver.files) == [
        (FRIDAY, "1.mkt.gz", packed((root or "/CM01").encode()))
    ]


def test_it_fails_over_and_repeats_nothing_across_servers_or_a_restart(rig, sftp, tmp_path):
    first, second = (tmp_path / server / "CM01/DATA/November292024" for server in "ab")
    stock(first, "1.mkt.gz", "2.mkt.gz")
    stock(second, "1.MKT.GZ", "2.mkt", "3.mkt.gz", sampled=b"a little later")
    addresses = f"127.0.0.1:{free_port()}", sftp.serve(tmp_path / "a"), sftp.serve(tmp_path / "b")
    receiver = rig("snapshot", **sftp.settings(*addresses))
    receiver.until(lambda: len(receiver.files) == 2)

    sftp.stop(addresses[1])
    receiver.until(lambda: len(receiver.files) == 3)
    receiver.stop()
    stock(second, "4.mkt.gz")
    receiver = rig("snapshot", **sftp.settings(*addresses))

    receiver.until(lambda: "4.mkt.gz" in receiver.names)
    assert receiver.names == ["1.mkt.gz", "2.mkt.gz", "3.mkt.gz", "4.mkt.gz"]


def test_a_server_that_hangs_or_gets_no_new_files_is_left_for_the_next(rig, sftp, tmp_path):
    stock(tmp_path, "stale/CM01/DATA/November292024/1.mkt.gz", "live/CM01/DATA/November292024/2.mkt.gz")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        addresses = (
            sftp.trust(mute.getsockname()[1]),
            sftp.serve(tmp_path / "stale"),
            sftp.serve(tmp_path / "live"),
        )
        receiver = rig("snapshot", timeout_seconds=1, **sftp.settings(*addresses))
        receiver.until(lambda: receiver.files)
        receiver.clock.advance(200)

        receiver.until(lambda: sorted(receiver.names) == ["1.mkt.gz", "2.mkt.gz"])


def test_past_days_come_in_order_each_after_its_master(rig, sftp, tmp_path):
    root = tmp_path / "nse/CM01"
    for day in (25, 26, 27, 28):
        stock(root, f"SECURITY/November{day}2024/Securities.dat", f"DATA/November{day}2024/1.mkt.gz")

    receiver = rig("snapshot", backfill_from=WEDNESDAY, **sftp.settings(sftp.serve(root.parent)))

    receiver.until(lambda: len(receiver.files) == 5)
    assert [(day.day, name) for day, name, _ in receiver.files] == [
        (26, "Securities.dat"),
        (27, "Securities.dat"),
        (27, "1.mkt.gz"),
        (28, "Securities.dat"),
        (28, "1.mkt.gz"),
    ]


@pytest.mark.parametrize("is_restarted", [False, True])
def test_after_a_weekend_file_1_is_new_and_fridays_last_is_not_missed(rig, sftp, tmp_path, is_restarted):
    data = tmp_path / "nse/CM01/DATA"
    stock(data, "November292024/1.mkt.gz")
    settings = sftp.settings(sftp.serve(tmp_path / "nse"))
    receiver = rig("snapshot", **settings)
    receiver.until(lambda: receiver.files)

    if is_restarted:
        receiver.stop()
    stock(data, "November292024/2.mkt.gz", "December022024/1.mkt.gz")
    receiver.until(lambda: is_restarted or len(receiver.files) > 1)
    receiver.clock.set(MONDAY, time(9, 16))
    if is_restarted:
        receiver = rig("snapshot", clock=receiver.clock, **settings)

    receiver.until(lambda: len(receiver.files) == 3)
    assert [file[:2] for file in receiver.files] == [
        (FRIDAY, "1.mkt.gz"),
        (FRIDAY, "2.mkt.gz"),
        (MONDAY, "1.mkt.gz"),
    ]


def test_stock_wise_is_read_from_the_login_folder_in_order_of_time(rig, sftp, tmp_path):
    names = ["V1_28112024_153000.csv", "V1_29112024_091500.csv", "V1_29112024_091600.csv", "security.txt"]
    for name in names:
        put(tmp_path / "nse" / name, b"CN,RELIANCE\n")

    receiver = rig("stockwise", settle_seconds=0.1, **sftp.settings(sftp.serve(tmp_path / "nse")))

    receiver.until(lambda: receiver.names == names[1:3])


@pytest.mark.parametrize("fault", ["unknown host", "another host key", "another client key"])
def test_a_server_that_is_not_trusted_or_does_not_trust_ends_it(rig, sftp, tmp_path, fault):
    stock(tmp_path, "nse/CM01/DATA/November292024/1.mkt.gz")
    settings = sftp.settings(sftp.serve(tmp_path / "nse"))
    stranger = asyncssh.generate_private_key("ssh-ed25519")
    if fault == "another client key":
        stranger.write_private_key(settings["key_file"])
    else:
        host = settings["known_hosts"].read_text().split()[0] if fault == "another host key" else "elsewhere"
        settings["known_hosts"].write_text(f"{host} {stranger.export_public_key().decode()}")

    receiver = rig("snapshot", **settings)

    assert isinstance(receiver.failure, SetupError)
    assert ("refused the key" if fault == "another client key" else "the host key of") in str(
        receiver.failure
    )
    assert not receiver.files


@pytest.mark.parametrize("setting", ["key_file", "known_hosts"])
def test_a_missing_key_file_names_its_setting(rig, sftp, tmp_path, setting):
    settings = sftp.settings(sftp.serve(tmp_path / "nse")) | {setting: tmp_path / "absent"}

    with pytest.raises(SetupError, match=rf"absent .* set sources\.snapshot\.{setting}"):
        rig("snapshot", **settings)
