import pytest

from torchgp.cli import main


@pytest.fixture
def torchgp(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder; check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, *words, status=0):
        try:
            code = main([*command.split(), *words])
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run
