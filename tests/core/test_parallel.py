import pytest

from tweedie_core import parallel


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"pod/app/cpu.max": "150000 100000"}, 2),
        ({"pod/app/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, parallel._MOST_THREADS),
    ],
)
def test_a_containers_quota(tmp_path, files, cores):
    for name, text in {"own": "0::/pod/app\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert parallel.cpu_quota(tmp_path, tmp_path / "own") == cores


@pytest.mark.parametrize(("limit", "threads"), [("1", 1), ("3,2", 3), ("64", 6), ("", 6), ("0", 6)])
def test_the_default_is_within_every_limit(monkeypatch, limit, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(parallel, "cpu_quota", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert (parallel.thread_count(None), parallel.thread_count(7)) == (threads, 7)
