"""Claims on a directory, between hosts whose locks know nothing of each other."""

import socket
import subprocess
import sys
import threading

import pytest

import pmsim
from pmsim.files import claims
from pmsim.files.claims import Claim

from ..support.helpers import config


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(claims, "BEAT", 0.05)
    monkeypatch.setattr(claims, "SILENCE", 1.5)


def taken_elsewhere(folder, monkeypatch):
    with monkeypatch.context() as other_host:
        other_host.setattr(socket, "gethostname", lambda: "elsewhere")
        claim = Claim(folder)
        assert claim.take()
    return claim


def test_a_run_keeps_out_of_a_directory_that_another_host_holds(tmp_path, monkeypatch):
    theirs = taken_elsewhere(tmp_path, monkeypatch)
    settings = config(8, time__steps=1, output__directory=tmp_path)
    with pytest.raises(pmsim.InputError, match="another run"):
        pmsim.run(settings)
    theirs.release()
    assert pmsim.run(settings) and not list(tmp_path.glob(".pmsim-claim*"))


def test_a_silent_holder_loses_its_claim_and_is_told(tmp_path, monkeypatch):
    theirs = taken_elsewhere(tmp_path, monkeypatch)
    theirs._presence._over.set()  # as if its job were suspended
    ours = Claim(tmp_path)
    assert ours.take() and len(ours.deaths()) == 1
    with pytest.raises(pmsim.RunError, match="taken over"):
        theirs.require()
    theirs.release()
    ours.require()
    ours.release()


def test_a_dead_process_of_this_host_counts_at_once(tmp_path):
    script = "from pathlib import Path; from pmsim.files.claims import Claim; import os; "
    script += "Claim(Path()).try_to_take('mine'); os._exit(0)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    claim = Claim(tmp_path)
    assert claim.try_to_take() is None and claim.deaths() == ["mine"]
    claim.release()


def test_of_many_rivals_only_one_holds_it_at_a_time(tmp_path):
    inside, seen = [], []

    def work():
        for _ in range(10):
            with Claim(tmp_path).held():
                inside.append(1)
                threading.Event().wait(1e-3)
                seen.append(len(inside))
                inside.pop()

    threads = [threading.Thread(target=work) for _ in range(6)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert seen == [1] * 60
