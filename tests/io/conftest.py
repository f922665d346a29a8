import pytest

import tweedie as tw


@pytest.fixture(params=["arrow", "standard library"])
def read(request, tmp_path, monkeypatch):
    if request.param != "arrow":
        monkeypatch.setattr("tweedie.io.delimited._by_arrow", lambda *_: None)

    def read(raw, function=tw.read_table, **options):
        (tmp_path / "data").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
        return function(tmp_path / "data", **options)

    return read
