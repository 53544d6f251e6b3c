"""Limits as Linux shows them in `/proc` and `/sys`, and as SLURM states them."""

import os

import psutil
import pytest

import rtplugin
from rtplugin_converters.resources import available_threads, free_memory
from tests.end_to_end.command import DICOM, MATRIX

MB = 10**6
DISK = "25 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n"
V2 = DISK + "30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = DISK + (
    "31 25 0:27 {0} /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
    "32 25 0:28 {0} /sys/fs/cgroup/cpu,cpuacct ro master:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "33 25 0:29 / /sys/fs/cgroup/unified ro - cgroup2 cgroup2 rw\n"
)


def v2(group, limit=90 * MB, quota=50_000):
    stat = f"anon {30 * MB}\nfile {25 * MB}\nshmem {5 * MB}\nactive_file {7 * MB}\ninactive_file {13 * MB}\n"
    files = {
        "memory.max": limit,
        "memory.current": 55 * MB,
        "memory.stat": stat,
        "cpu.max": f"{quota} 100000",
    }
    return {f"{group}/{name}": value for name, value in files.items()}


def v1(group, limit=90 * MB, quota=50_000):
    stat = f"inactive_file 0\ntotal_inactive_file {13 * MB}\ntotal_active_file {7 * MB}"
    return {
        f"memory/{group}/memory.limit_in_bytes": limit,
        f"memory/{group}/memory.usage_in_bytes": 55 * MB,
        f"memory/{group}/memory.stat": stat,
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
    }


def machine(root, memberships, mounts, files):
    texts = {"proc/self/cgroup": memberships, "proc/self/mountinfo": mounts}
    for name, text in (texts | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}".strip() + "\n")
    return root


@pytest.fixture(autouse=True)
def no_job(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


LIMITED = {
    "a container, version 2": ("0::/", V2, v2(".")),
    "a job's task, version 2": (
        "0::/job_7/step_0/task_0",
        V2,
        v2("job_7") | v2("job_7/step_0", 99 * MB, 900_000) | v2("job_7/step_0/task_0", "max", "max"),
    ),
    "a container, version 1": (
        "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/",
        V1.format("/docker/a"),
        v1("."),
    ),
    "a job's task, version 1": (
        "5:memory:/slurm/job_7/task_0\n3:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/other",
        V1.format("/"),
        v1("slurm/job_7") | v1("slurm/job_7/task_0", 2**63 - 4096, -1),
    ),
}


@pytest.mark.parametrize("kind", LIMITED)
def test_the_tightest_limit_holds_and_cached_files_are_free(tmp_path, kind):
    root = machine(tmp_path, *LIMITED[kind])
    assert (free_memory(root), available_threads(root)) == ((90 - 55 + 20) * MB, 1)


def test_the_limits_of_others_do_not_hold(tmp_path):
    root = machine(tmp_path / "linux", "0::/mine", V2, v2("mine", "max", "max") | v2("theirs"))
    assert free_memory(root) > 200 * MB and free_memory(tmp_path / "no proc") > 200 * MB
    assert available_threads(root) == available_threads(tmp_path / "no proc")


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": 6}, {"MEM_PER_CPU": 2, "CPUS_ON_NODE": 3}])
def test_a_slurm_job_without_control_groups(monkeypatch, tmp_path, job):
    used = psutil.Process().memory_info().rss
    unit = used // 2**20 // 6 + 20
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value * unit if "MEM" in name else value))
    assert free_memory(tmp_path) == pytest.approx(6 * unit * 2**20 - used, abs=5 * MB)


def test_a_case_is_refused_in_a_job_that_is_too_small_and_read_in_one_with_all_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "10")
    with pytest.raises(rtplugin.InputError, match=r"0\.0 GB is free"):
        rtplugin.load_case(DICOM, MATRIX)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert rtplugin.load_case(MATRIX).influence


def test_threads_heed_the_job(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert available_threads() == 1


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="only Linux binds a process to cores so")
def test_threads_heed_affinity():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert available_threads() == 1
    finally:
        os.sched_setaffinity(0, cores)
