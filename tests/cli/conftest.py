import pytest

from glampen._cli.commands import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GLAMPEN_DEBUG", raising=False)


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs a command that must succeed, on a small fixed model. Returns its warnings."""

    def run(command, *more):
        monkeypatch.setenv("GLAMPEN_DEBUG", "1")
        is_fit = command.startswith(("fill", "smooth"))
        model = ["--lam", "1e-7", "--order", "2", "--quiet"] if is_fit else []
        assert main([*command.split(), *more, *model]) == 0
        return capsys.readouterr().err

    return run


@pytest.fixture
def refused(capsys, monkeypatch, tmp_path):
    """Runs a command that must fail and write nothing. Returns its one line."""

    def refused(command, *more):
        monkeypatch.delenv("GLAMPEN_DEBUG", raising=False)
        before = set(tmp_path.rglob("*"))
        assert main([*command.split(), *more]) == 1
        assert set(tmp_path.rglob("*")) == before
        line = capsys.readouterr().err.splitlines()[-1]
        assert "GLAMPEN_DEBUG" not in line
        return line

    return refused
