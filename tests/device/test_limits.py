import math
import subprocess
import sys

import pytest

from dynamics import limits
from tests.support import ROOT


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_binds_its_steps(tmp_path, membership, folder, name):
    assert limits.cgroup_memory(membership, tmp_path) == math.inf
    for group, size in {
        "slurm": 9000,
        "slurm/job": 2000,
        "slurm/job/step": "max",
        "other": 1,
    }.items():
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / name).write_text(f"{size}\n")
    assert limits.cgroup_memory(membership, tmp_path) == 2000


def test_workers_share_what_slurm_grants(monkeypatch):
    monkeypatch.delenv("SCBA_MEMORY_GIB", raising=False)
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "50")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    with limits.share_memory(4):
        assert limits.memory_limit() == pytest.approx(40 * 2**20)
    assert limits.memory_limit() == pytest.approx(160 * 2**20)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the mapped size from /proc")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_ulimit_leaves_can_be_allocated(kind):
    code = f"""
import mmap, resource
from dynamics.limits import memory_limit
held = mmap.mmap(-1, 2**28, mmap.MAP_PRIVATE)
resource.setrlimit(resource.{kind}, (2**29, 2**29))
print(len(mmap.mmap(-1, int(memory_limit()), mmap.MAP_PRIVATE)))
"""
    size = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)
    assert 2**26 < int(size) < 2**28
