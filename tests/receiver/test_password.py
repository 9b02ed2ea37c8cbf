from concurrent.futures import ThreadPoolExecutor

import pytest

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.receiver.password import PasswordChange


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "password"
    path.write_text("Sesame7\n")
    path.chmod(0o640)
    return path


def change_at(nse, file):
    source = {"addresses": [nse.address], "user": "VENDOR1", "password_file": file}
    return PasswordChange(parse_settings({"sources": {nse.feed: source}}), nse.feed)


def attempt(nse, file, answer):
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(change_at(nse, file).to, "Barley8")
        nse.accept(answer).link.close()
        return outcome.exception()


@pytest.mark.parametrize("feed", ["fo", "corporate-v1"])
def test_the_command_changes_it_at_nse_and_in_its_file(nsebus, server, file, tmp_path, feed):
    nse = server(feed)
    (tmp_path / "nsebus.toml").write_text(
        f'[sources.{feed}]\naddresses = ["{nse.address}"]\nuser = "VENDOR1"\npassword_file = "{file}"\n'
    )

    process = nsebus.start("password", feed, env={"NSEBUS_NEW_PASSWORD": "Barley8"})

    assert nse.accept(1001).login[:4] == ("VENDOR1", "Sesame7", "Barley8", "Barley8")
    assert process.wait(60) == 0
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("Barley8\n", 0o640)
    assert process.log.read_text() == f"The password of {feed} is changed, and {file} holds it.\n"


@pytest.mark.parametrize(
    ("feed", "new", "rule"),
    [
        ("fo", "Short", "6 to 7 characters"),
        ("fo", "Eight888", "6 to 7 characters"),
        ("corporate-v1", "Nine99999", "6 to 8 characters"),
        ("fo", "1digit", "start with a letter"),
        ("fo", "Wild*12", "only letters and digits"),
        ("fo", "Crème1", "only letters and digits"),
        ("fo", "vendor1", "differ from the user id"),
        ("fo", "Sesame7", "differ from the current"),
    ],
)
def test_the_rules_are_checked_before_connecting(server, file, feed, new, rule):
    nse = server(feed)

    with pytest.raises(SetupError, match=rule) as refused:
        change_at(nse, file).to(new)

    assert new not in str(refused.value)
    assert not nse.has_caller


@pytest.mark.parametrize("answer", [1000, 1003, 1004])
def test_a_refused_change_keeps_the_old_password_and_locks_nothing(server, file, answer):
    nse = server()

    assert "the old one stands" in str(attempt(nse, file, answer))
    assert file.read_text() == "Sesame7\n"
    assert attempt(nse, file, 1001) is None


def test_a_wrong_current_password_is_not_tried_twice(server, file):
    nse = server()
    assert "wrong user or password" in str(attempt(nse, file, 1002))

    with pytest.raises(SetupError, match="earlier refused"):
        change_at(nse, file)


def test_no_answer_is_told_as_doubt(server, file):
    error = attempt(server(), file, None)

    assert isinstance(error, UnavailableError)
    assert "may or may not have changed" in str(error)


def test_a_source_without_a_login_has_no_password():
    with pytest.raises(SetupError, match="comes by sftp"):
        PasswordChange(parse_settings({}), "snapshot")


def test_a_locked_account_is_told_in_nses_words_and_not_tried_twice(server, file):
    nse = server()
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(change_at(nse, file).to, "Barley8")
        nse.accept(1008, "Locked; Barley8 was not set")
    assert 'saying "Locked; *** was not set"' in str(outcome.exception())

    with pytest.raises(SetupError, match="earlier refused"):
        change_at(nse, file)
