"""Three hosts on this machine: network namespaces on a bridge with no way out. Needs root."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

ENTER = Path(__file__).with_name("enter_host")


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, folder):
        self.folder, self.switch = folder, f"pmsim{os.getpid()}"
        self.names = [f"{self.switch}{letter}" for letter in "abc"]
        network = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0"}
        self.environment = os.environ | network | {"HOSTS_FOLDER": str(folder)}

    def command(self, ranks, *arguments):
        """Python on MPICH, with so many ranks on each host."""
        used = {name: count for name, count in zip(self.names, ranks, strict=False) if count}
        layout = ",".join(f"{name}:{count}" for name, count in used.items())
        mpirun = Path(sys.executable).with_name("mpirun")
        words = [mpirun, "-launcher", "ssh", "-launcher-exec", ENTER, "-iface", "eth0"]
        words += ["-hosts", layout, "-n", sum(ranks), sys.executable, *arguments]
        return [str(ENTER), next(iter(used)), f"exec {shlex.join(map(str, words))}"]

    def run(self, ranks, *arguments, cwd=None):
        options = {
            "capture_output": True,
            "text": True,
            "stdin": subprocess.DEVNULL,
            "timeout": 300,
        }
        return subprocess.run(
            self.command(ranks, *arguments), env=self.environment, cwd=cwd, **options
        )

    def mount(self, host, *arguments):
        """For one host alone."""
        (self.folder / f"{self.names[host]}.sh").write_text(
            shlex.join(["mount", *map(str, arguments)])
        )

    def cut_off(self, host):
        ip(f"-n {self.switch} link set port{host} nomaster")

    def throttle(self, megabits):
        """What each host can send in a second."""
        for name in self.names:
            ip(
                f"netns exec {name} tc qdisc replace dev eth0 root tbf rate {megabits}mbit "
                "burst 16kb latency 2s"
            )

    def processes(self, host):
        return [int(pid) for pid in ip(f"netns pids {self.names[host]}").split()]


@contextmanager
def three_hosts(folder):
    hosts, lines = Hosts(folder), ["127.0.0.1 localhost"]
    ip(f"netns add {hosts.switch}")
    try:
        ip(f"-n {hosts.switch} link add bridge0 up type bridge")
        for n, name in enumerate(hosts.names):
            ip(f"netns add {name}")
            ip(
                f"-n {hosts.switch} link add port{n} up master bridge0 "
                f"type veth peer eth0 netns {name}"
            )
            ip(f"-n {name} address add 10.78.0.{n + 1}/24 dev eth0")
            for link in ("lo", "eth0"):
                ip(f"-n {name} link set {link} up")
            lines.append(f"10.78.0.{n + 1} {name}")
        (folder / "names").write_text("\n".join(lines) + "\n")
        yield hosts
    finally:
        for n, name in enumerate(hosts.names):
            with suppress(subprocess.CalledProcessError):
                for pid in hosts.processes(n):
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                ip(f"netns delete {name}")
        ip(f"netns delete {hosts.switch}")
