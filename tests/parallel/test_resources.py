import pytest

from mpinu.parallel._resources import memory_per_rank

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "limits", "expected"),
    [
        ("0::/", {}, 64 * GB),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 8 * GB, "slurm/job/step/memory.max": "max"}, 8 * GB),
        ("5:cpu:/\n4:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 6 * GB}, 6 * GB),
        ("0::/", {"memory.max": 100 * GB}, 64 * GB),
    ],
)
def test_ranks_share_the_smallest_limit_on_their_node(tmp_path, membership, limits, expected):
    files = {"proc/meminfo": f"MemAvailable: {64 * GB // 1024} kB\n", "proc/self/cgroup": membership}
    for name, content in (files | {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    assert memory_per_rank(4, tmp_path) == expected // 4
