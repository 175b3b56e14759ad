"""With a clock of the test's own, which goes on by `tick` seconds at every poll."""

import itertools
import math
from types import SimpleNamespace

import pytest

from pmsim.config.tables import Checkpoint
from pmsim.errors import Stalled
from pmsim.job import limits
from pmsim.parallel import watchdog
from pmsim.parallel.communicator import Communicator


@pytest.fixture
def wait(monkeypatch):
    def wait(dog, polls, tick=1.0):
        clock = itertools.count(step=tick)
        monkeypatch.setattr(
            watchdog, "time", SimpleNamespace(monotonic=clock.__next__, sleep=lambda _: None)
        )
        list(itertools.islice(dog.polls(lambda: "rank 7"), polls))

    return wait


def dog(deadline=None, section="transpose", request=None):
    return watchdog.Watchdog(3, deadline, lambda: section, lambda: request)


def test_a_long_wait_is_named_once_and_an_endless_one_ends(wait, caplog):
    wait(dog(), 25)
    assert not caplog.messages
    with pytest.raises(Stalled, match=r"3601 s .* checkpoint.stall_minutes"):
        wait(stuck := dog(), 4000)
    (warning,) = caplog.messages
    assert warning.startswith("rank 3 on ") and "31 s for rank 7 in transpose" in warning
    with pytest.raises(Stalled):
        wait(stuck, 1)


def test_suspension_slow_disks_and_slow_steps_do_not_trip_it(wait):
    wait(dog(), 100, tick=86400)
    wait(dog(section="io"), 20_000)
    wait(patient := dog(), 1000)
    wait(patient, 15_000)
    assert patient.stall is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"deadline": 5}, "6 s.*stall_minutes"), ({"request": "the limit"}, "11 s.*the limit")],
)
def test_a_deadline_or_the_end_of_the_jobs_time_ends_it_sooner(wait, options, cause):
    with pytest.raises(Stalled, match=cause):
        wait(dog(**options), 20)


@pytest.mark.parametrize(
    ("signal", "left", "minutes", "ends_after"),
    [
        ("SIGUSR1", 300, None, 285),
        ("SIGTERM", 2000, 1, 1985),
        ("SIGUSR1", math.inf, None, 3600),
        ("SIGTERM", math.inf, None, 310),
        (None, math.inf, 1, 360),
    ],
)
def test_a_job_that_still_has_time_is_never_ended(monkeypatch, signal, left, minutes, ends_after):
    clock = SimpleNamespace(now=0, sleep=lambda _: None)
    clock.time = clock.monotonic = lambda: clock.now
    for module in (watchdog, limits):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(limits, "slurm_time_left", lambda: left)
    deadlines = limits.Deadlines(Checkpoint(max_minutes=minutes), Communicator(), lambda: signal, 0)
    with pytest.raises(Stalled):
        for _ in watchdog.Watchdog(0, None, lambda: "", deadlines.overdue).polls(lambda: "rank 1"):
            clock.now += 1
    assert clock.now == ends_after + 1
