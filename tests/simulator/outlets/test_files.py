import asyncio
from pathlib import Path

import asyncssh
import pytest

from nsebus.base.settings.section import split_address
from nsebus.simulator.days.stockwise import stockwise_day
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault, Faults
from tests.support.processes import wait_until
from tests.support.simulated import FRIDAY

DAY = stockwise_day(FRIDAY, securities=3, minutes=2)
FIRST = DAY.files[0].path


def over_sftp(source, work, address=0, **changes):
    options = {
        "username": source["user"],
        "client_keys": [source["key_file"]],
        "known_hosts": source["known_hosts"],
        "agent_path": None,
        "config": None,
    }

    async def visit():
        async with (
            asyncssh.connect(*split_address(source["addresses"][address]), **options | changes) as connection,
            connection.start_sftp_client() as sftp,
        ):
            return await work(sftp)

    return asyncio.run(visit())


async def fetch_all(sftp):
    files = {}
    for name in set(await sftp.listdir("/..")) - {".", ".."}:
        async with sftp.open(name, "rb") as file:
            files[name] = await file.read()
    return files


@pytest.fixture
def source(tmp_path):
    with Exchange(tmp_path, {"stockwise": "sftp"}) as exchange:
        exchange.play([DAY], wait=False)
        yield exchange.sources["stockwise"]


@pytest.mark.parametrize("address", [0, 1])
def test_each_address_serves_the_days_files_and_nothing_above_them(source, address):
    assert over_sftp(source, fetch_all, address) == {file.path: file.data for file in DAY.files}


def test_only_the_one_user_and_key_get_in(source):
    for changes in ({"username": "other"}, {"client_keys": [asyncssh.generate_private_key("ssh-ed25519")]}):
        with pytest.raises(asyncssh.PermissionDenied):
            over_sftp(source, fetch_all, **changes)


def test_a_client_can_change_nothing(source):
    async def try_changes(sftp):
        for change in (
            sftp.open("new", "w"),
            sftp.open(FIRST, "r+"),
            sftp.remove(FIRST),
            sftp.rename(FIRST, "new"),
            sftp.truncate(FIRST, 0),
            sftp.mkdir("new"),
            sftp.symlink(FIRST, "new"),
        ):
            with pytest.raises(asyncssh.SFTPPermissionDenied):
                await change
        return await fetch_all(sftp)

    assert over_sftp(source, try_changes) == {file.path: file.data for file in DAY.files}


def test_a_restart_keeps_the_keys_forgets_the_files_and_may_refuse(tmp_path):
    with Exchange(tmp_path, {"stockwise": "sftp"}) as exchange:
        exchange.play([DAY], wait=False)
    keys = {name: (tmp_path / name).read_bytes() for name in ("known_hosts", "client_key")}
    with Exchange(tmp_path, {"stockwise": "sftp"}, Faults({Fault.REFUSE: 1})) as exchange:
        with pytest.raises((asyncssh.ConnectionLost, ConnectionError)):
            over_sftp(exchange.sources["stockwise"], fetch_all)
        assert over_sftp(exchange.sources["stockwise"], fetch_all) == {}
    assert keys == {name: (tmp_path / name).read_bytes() for name in keys}
    assert (tmp_path / "client_key").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(("fault", "part"), [(Fault.HALF_WRITTEN, 2), (Fault.SLOW, 10)])
def test_a_file_can_be_caught_unfinished_and_ends_whole(tmp_path, fault, part):
    whole = DAY.files[0].data
    with Exchange(tmp_path, {"stockwise": "folder"}, Faults({fault: 100}, seconds=1000)) as exchange:
        path = Path(exchange.sources["stockwise"]["folder"], FIRST)
        exchange.start([DAY])
        assert wait_until(lambda: path.exists() and path.read_bytes()) == whole[: len(whole) // part]
    with Exchange(tmp_path, {"stockwise": "folder"}, Faults({fault: 100}, seconds=0)) as exchange:
        exchange.play([DAY])
        assert path.read_bytes() == whole
