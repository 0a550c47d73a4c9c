"""The memory that is free within a batch job, and the user's word on it."""

import resource

import psutil
import pytest
from cases import cavity
from samples import distorted_cube

import mcsflow as mf
from mcsflow.common.memory import available_memory
from mcsflow.meshes.contained import contained

SLURM = "slurm/uid_7/job_9"
LAYOUTS = {
    "version 1": {
        "proc/self/cgroup": f"5:cpu,cpuacct:/other\n4:memory:/{SLURM}/step_0\n0::/\n",
        f"sys/fs/cgroup/memory/{SLURM}/step_0/memory.limit_in_bytes": "9223372036854771712",
        f"sys/fs/cgroup/memory/{SLURM}/step_0/memory.stat": "rss 5\ntotal_rss 5\n",
        f"sys/fs/cgroup/memory/{SLURM}/memory.limit_in_bytes": "9000\n",
        f"sys/fs/cgroup/memory/{SLURM}/memory.stat": "rss 0\ntotal_cache 6000\ntotal_rss 2000\n",
    },
    "version 1, in a container that sees only its own group": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
        "sys/fs/cgroup/memory/memory.stat": "total_rss 2000\n",
    },
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/memory.stat": "anon 5\n",
        "sys/fs/cgroup/job/memory.max": "9000\n",
        "sys/fs/cgroup/job/memory.stat": "anon 2000\nfile 6000\nactive_anon 1\n",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_control_group_counts(layout, tmp_path):
    for name, text in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 7000


@pytest.mark.parametrize(("kind", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts_for_each_rank(kind, use):
    def free_under_a_limit():
        limit = getattr(psutil.Process().memory_info(), use) + 50 * 2**20
        resource.setrlimit(getattr(resource, kind), (limit, limit))
        return available_memory() / 2**20, available_memory(ranks=3) / 2**20

    assert contained(free_under_a_limit) == pytest.approx((50, 150), rel=0.1)


@pytest.mark.parallel([1, 2])
def test_the_user_can_say_how_much_is_free(monkeypatch):
    problem = cavity(distorted_cube())
    for given, message in [
        ("1e-5", "set MCSFLOW_MEMORY"),
        ("lots", "give the GiB"),
        ("nan", "give"),
    ]:
        if problem.mesh.comm.rank == 0:
            monkeypatch.setenv("MCSFLOW_MEMORY", given)
        with pytest.raises(mf.InputError, match=message):
            mf.StokesSolver(problem)
    monkeypatch.setenv("MCSFLOW_MEMORY", "inf")
    assert available_memory() > 2**50
    assert mf.solve(problem).report.converged
