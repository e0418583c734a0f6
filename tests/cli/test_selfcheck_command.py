import pytest

from torchgp.selfcheck import Check


@pytest.mark.parametrize(("error", "status", "word"), [(1e-9, 0, "ok"), (1.0, 1, "FAILED")])
def test_the_exit_status_follows_the_checks(torchgp, monkeypatch, error, status, word):
    monkeypatch.setattr("torchgp.selfcheck.check_solvers", lambda *_: [Check("cg", {"mean": error}, 0.1)])
    printed = torchgp("selfcheck --device cpu --rows 400", status=status).out
    assert [line.split()[-1] for line in printed.splitlines() if line.startswith("cg")] == [word]
    assert "GFLOP/s" in printed
