import pytest

from bgc_async.host.memory import available_memory, usable_cores


def container(root, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize(
    ("groups", "files", "room"),
    [
        ("0::/", {"memory.max": 900, "memory.current": 400}, 500),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 900,
                "job/memory.current": 800,
                "job/memory.stat": "anon 5\ninactive_file 200",
            },
            300,
        ),
        (
            "0::/",
            {"memory.max": 9, "memory.current": 8, "memory.stat": "active_file 5\nshmem 2"},
            6,
        ),
        (
            "3:memory:/",
            {
                "memory/memory.limit_in_bytes": 90,
                "memory/memory.usage_in_bytes": 80,
                "memory/memory.stat": "active_file 1\ntotal_active_file 30\ntotal_inactive_file 7",
            },
            47,
        ),
        (
            "4:cpu:/\n3:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": 700, "memory/memory.usage_in_bytes": 100},
            600,
        ),
        (
            "3:memory:/a",
            {"memory/a/memory.limit_in_bytes": 1, "memory/a/memory.usage_in_bytes": 2},
            0,
        ),
    ],
)
def test_a_containers_limit_less_its_use(tmp_path, groups, files, room):
    assert available_memory(container(tmp_path, groups, files)) == room


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 500, "cpu/cpu.cfs_period_us": 1000}, 1),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000}, 64),
    ],
)
def test_a_containers_share_of_the_cores(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64))
    assert usable_cores(container(tmp_path, groups, files)) == cores
