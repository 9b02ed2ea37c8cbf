from nsebus.base.settings import Settings
from nsebus.localstack.supervisor import Supervisor


def test_a_child_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "typer.py").write_text("raise SystemExit('a script of the user')")
    child = Supervisor(tmp_path).start_service(Settings(), ["down", "--help"])
    assert child.process.wait(60) == 0, child.last_words()
