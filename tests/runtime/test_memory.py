"""The memory guard knows the limits of the machine and of the job."""

import sys

import psutil
import pytest

from sklearn_csc._runtime import memory


def test_windows_is_limited_by_its_memory(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert memory.memory_limit() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("membership", "limited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/step_0/memory.max"),
        ("3:cpu:/\n5:hugetlb,memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
        ("0::/seen/from/the/host", "memory.max"),
    ],
)
def test_the_limit_of_any_enclosing_cgroup_holds(membership, limited, tmp_path, monkeypatch):
    files = {"slurm/memory.max": "max", "other/memory.max": "5", limited: "123456"}
    for name, text in {**files, "cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUP_LIST", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.memory_limit() == 123456
