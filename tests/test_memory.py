import pytest

from bgc_async.memory import available_memory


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
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_memory(tmp_path) == room
