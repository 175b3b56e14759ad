"""Leases on a directory, between hosts whose locks know nothing of each other."""

import errno
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import pmsim
from pmsim.files import leases
from pmsim.files.leases import Holder, Lease

from ..support.helpers import config

HOLDER = """
import pathlib, socket, sys
socket.gethostname = lambda: "elsewhere"
from pmsim.files import leases
leases.BEAT, leases.SILENCE = 0.05, 1.5
lease = leases.Lease(pathlib.Path())
lease.take()
lease.announce({"row": 1})
print(flush=True)
input()
lease.require()
lease.release()
"""
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(leases, "BEAT", 0.05)
    monkeypatch.setattr(leases, "SILENCE", 1.5)


@contextmanager
def holder(folder, script=HOLDER, prefix=()):
    with subprocess.Popen([*prefix, sys.executable, "-c", script], cwd=folder, **PIPES) as process:
        assert process.stdout.readline(), process.stderr.read()
        try:
            yield process
        finally:
            process.kill()


def test_a_run_keeps_out_of_a_directory_that_another_host_holds(tmp_path):
    settings = config(8, time__steps=1, output__directory=tmp_path)
    with holder(tmp_path) as theirs:
        with pytest.raises(pmsim.InputError, match="another run"):
            pmsim.run(settings)
        assert theirs.communicate(b"\n") and theirs.returncode == 0
    assert pmsim.run(settings) and not list(tmp_path.glob(".pmsim-*"))


def test_a_silent_holder_loses_its_lease_and_is_told(tmp_path):
    ours = Lease(tmp_path)
    with holder(tmp_path) as theirs:
        theirs.send_signal(signal.SIGSTOP)
        assert ours.take(waits_for_the_living=True) and ours.failed_attempts() == [{"row": 1}]
        theirs.send_signal(signal.SIGCONT)
        assert b"taken over" in theirs.communicate(b"\n")[1]
    ours.require()
    ours.release()


HERE = HOLDER.replace("socket.gethostname = ", "")


def test_a_dead_process_of_this_host_counts_at_once(tmp_path):
    with holder(tmp_path, HERE):
        pass
    lease = Lease(tmp_path)
    assert lease.try_to_take() is None and lease.failed_attempts() == [{"row": 1}]
    lease.release()


@pytest.mark.system
def test_a_holder_in_another_pid_namespace_is_not_taken_for_dead(tmp_path):
    prefix = "unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"
    script = "from pmsim.files import leases; leases.SILENCE = 1.5; leases.BEAT = 0.05; "
    script += "import pathlib; assert not leases.Lease(pathlib.Path()).take()"
    with holder(tmp_path, HERE):
        subprocess.run([*prefix, sys.executable, "-c", script], cwd=tmp_path, check=True)
    with holder(tmp_path, HERE, prefix):
        assert not Lease(tmp_path).take()


def test_a_stale_handle_of_nfs_only_costs_another_try(tmp_path, monkeypatch):
    def stale(*_, **__):
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    lease = Lease(tmp_path)
    with holder(tmp_path) as theirs:
        with monkeypatch.context() as nfs:
            nfs.setattr(os, "read", stale)
            nfs.setattr(Path, "open", stale)
            assert lease.try_to_take() is Holder.UNKNOWN and lease.failed_attempts() == []
        theirs.communicate(b"\n")
    assert lease.try_to_take() is None
    lease.release()


def test_of_many_rivals_only_one_holds_it_at_a_time(tmp_path):
    inside, seen = [], []

    def work():
        for _ in range(10):
            with Lease(tmp_path).held():
                inside.append(1)
                threading.Event().wait(1e-3)
                seen.append(len(inside))
                inside.pop()

    threads = [threading.Thread(target=work) for _ in range(6)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert seen == [1] * 60
