import pytest

from tweedie.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, policies, recwarn):
    monkeypatch.chdir(tmp_path)
    policies.to_csv("policies.csv", index=False)

    def run(*arguments, status=0):
        try:
            code = main(list(arguments))
        except SystemExit as exit:
            code = exit.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run
