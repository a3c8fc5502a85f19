"""The default number of threads."""

import os

import pytest

import crosstally as ct
from crosstally._core import cpus


@pytest.fixture(autouse=True)
def eight_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(8), raising=False)
    for name in ("CROSSTALLY_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("variables", "quota", "threads"),
    [
        ({}, None, 8),
        ({}, 3, 3),
        ({}, 20, 8),
        ({"OMP_NUM_THREADS": "2"}, 3, 2),
        ({"OMP_NUM_THREADS": " 4,2"}, None, 4),
        ({"OMP_NUM_THREADS": "0"}, 3, 3),
        ({"OMP_NUM_THREADS": "many"}, None, 8),
        ({"OMP_NUM_THREADS": "1", "CROSSTALLY_THREADS": "5"}, 3, 5),
    ],
)
def test_what_decides(monkeypatch, variables, quota, threads):
    monkeypatch.setattr(cpus, "cpu_quota", lambda: quota)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert ct.show_config()["threads"] == threads


def test_a_bad_setting_of_ours_is_refused(monkeypatch):
    monkeypatch.setenv("CROSSTALLY_THREADS", "many")
    with pytest.raises(ValueError, match="CROSSTALLY_THREADS"):
        ct.show_config()


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        (None, {}, None),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/pod/app", {"pod/cpu.max": "300000 100000", "pod/app/cpu.max": "500000 100000"}, 3),
        ("0::/pod/app", {"other/cpu.max": "300000 100000"}, None),
        ("4:cpu,cpuacct:/docker/a\n0::/", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "50000"}, 4),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("3:cpuset:/a\n4:cpu:/", {"cpu/a/cpu.cfs_quota_us": "1000", "cpu/a/cpu.cfs_period_us": "1000"}, None),
    ],
)
def test_quota_of_control_groups(tmp_path, groups, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpus.cpu_quota(str(tmp_path)) == quota
