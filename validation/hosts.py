"""Test hosts made of Linux namespaces, and a Slurm cluster on them. It takes root.

Each host has its own name, address, processes, shared memory and temporary folder. Other files
are shared, as on a cluster. The hosts' network has no link to this machine's, and every process
and namespace ends with the login host.
"""

import contextlib
import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

LOGIN, NODES = "login", ("node1", "node2", "node3")
CORES = 3  # a node's, as Slurm is told
_ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate((LOGIN, *NODES), 1)}
_UNSHARE = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"]
_TEMPORARY = "/run/tmp"
_BOOT = f"""
set -e
hostname "$0"
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs -o mode=755 tmpfs /run
mkdir {_TEMPORARY} /run/munge /run/slurmd /run/sys
mount -t sysfs sysfs /run/sys
for devices in class/net devices/virtual/net; do mount --bind /run/sys/$devices /sys/$devices; done
ip link set lo up
"$@"
exit $?
"""
_SLURM = """
ClusterName=test
SlurmctldHost={login}
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir=/run/slurmd
TmpFS={temporary}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
SlurmdTimeout=20
KillWait=10
NodeName={nodes} CPUs={cores}
PartitionName=all Nodes=ALL Default=YES
"""


def wait_until(condition: Callable[[], object], what: str, seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(0.1)


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def may_make_hosts() -> bool:
    return subprocess.run([*_UNSHARE, "true"], stderr=subprocess.DEVNULL).returncode == 0


def run_on_login_host(module: str, *arguments: str) -> int:
    """Starts a module in new namespaces, where `is_login_host` holds."""
    program = [sys.executable, "-m", module, *arguments]
    return subprocess.run([*_UNSHARE, "sh", "-c", _BOOT, LOGIN, *program]).returncode


def is_login_host() -> bool:
    """A machine that only has the same name must not have its network changed."""
    return _BOOT in psutil.Process(1).cmdline()


class Hosts:
    def __init__(self, folder: Path) -> None:
        assert is_login_host()
        self.folder, self._first_processes = folder, dict[str, psutil.Process]()
        names = "".join(f"{address} {name}\n" for name, address in _ADDRESSES.items())
        files = {
            "hosts": f"127.0.0.1 localhost\n{names}",
            "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
        }
        for name, text in files.items():
            (folder / name).write_text(text)
            output_of("mount", "--bind", str(folder / name), f"/etc/{name}")
        # In place of ssh, whose options it drops.
        self.remote_shell = folder / "remote-shell"
        self.remote_shell.write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nhost=$1; shift\n'
            f'exec nsenter --all --target "$(cat {folder}/$host.pid)" --wd sh -c "$*"\n'
        )
        self.remote_shell.chmod(0o755)
        os.environ["TMPDIR"] = _TEMPORARY
        output_of("ip", "link", "add", "name", "eth0", "up", "type", "bridge")
        output_of("ip", "address", "add", f"{_ADDRESSES[LOGIN]}/24", "dev", "eth0")
        for node in NODES:
            self.boot(node)

    def boot(self, node: str) -> None:
        command = [*_UNSHARE, "sh", "-c", _BOOT, node, "sh", "-c", "echo; exec sleep infinity"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert process.stdout and process.stdout.readline(), f"{node} did not start"
        self._first_processes[node] = first = psutil.Process(process.pid).children()[0]
        (self.folder / f"{node}.pid").write_text(str(first.pid))
        far_end = ("peer", "name", "eth0", "netns", str(first.pid))
        output_of("ip", "link", "add", "name", node, "type", "veth", *far_end)
        output_of("ip", "link", "set", "dev", node, "master", "eth0", "up")
        output_of(*self.on(node), "ip", "address", "add", f"{_ADDRESSES[node]}/24", "dev", "eth0")
        output_of(*self.on(node), "ip", "link", "set", "dev", "eth0", "up")

    def on(self, host: str) -> list[str]:
        """What to put before a command."""
        if host == LOGIN:
            return []
        return ["nsenter", "--all", "--target", str(self._first_processes[host].pid), "--wd=."]

    def lose(self, node: str) -> None:
        """As in a power cut: the link goes first, so that no connection is closed in order."""
        output_of("ip", "link", "delete", "dev", node)
        self._first_processes.pop(node).parent().kill()  # unshare takes the host along

    @contextlib.contextmanager
    def slow_links(self, rate: str) -> Iterator[None]:
        ends = [([], node) for node in NODES] + [(self.on(node), "eth0") for node in NODES]
        limit = ("tbf", "rate", rate, "burst", "4kb", "latency", "2s")
        for host, device in ends:
            output_of(*host, "tc", "qdisc", "add", "dev", device, "root", *limit)
        try:
            yield
        finally:
            for host, device in ends:
                output_of(*host, "tc", "qdisc", "delete", "dev", device, "root")


class Slurm:
    """It tracks processes with linuxproc, so a signal reaches every process of a step."""

    def __init__(self, hosts: Hosts) -> None:
        self._hosts, folder = hosts, hosts.folder
        self._key = folder / "munge.key"
        self._key.write_bytes(secrets.token_bytes(128))
        self._key.chmod(0o600)
        (folder / "state").mkdir()
        (folder / "slurm.conf").write_text(
            _SLURM.format(
                login=LOGIN, folder=folder, temporary=_TEMPORARY, nodes=",".join(NODES), cores=CORES
            )
        )
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        for host in (LOGIN, *NODES):
            self.start(host)
        self.wait_until_idle()

    def start(self, host: str) -> None:
        there = self._hosts.on(host)
        files = [f"--{name}-file=/run/munge/{name}" for name in ("log", "pid", "seed")]
        output_of(*there, "munged", "--force", f"--key-file={self._key}", *files)
        daemon = "slurmctld" if host == LOGIN else "slurmd"
        with (self._hosts.folder / f"{host}.log").open("a") as log:
            subprocess.Popen(
                [*there, daemon, "-D"], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def wait_until_idle(self) -> None:
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", "idle nodes", 120)
