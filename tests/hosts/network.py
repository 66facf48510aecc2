"""Hosts in network namespaces of their own, on a switch that is joined to nothing else."""

import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager

from helpers import s3_variables

ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(("store", "scheduler", "one", "two", "client"), 1)}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
_STORE = s3_variables(f"http://{ADDRESSES['store']}:5000")


def why_not():
    if not shutil.which("ip"):
        return "iproute2 is not installed"
    name = f"wholescene-{uuid.uuid4().hex[:8]}"
    refused = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True).stderr.strip()
    if not refused:
        subprocess.run(["ip", "netns", "delete", name], check=True)
    return refused and f"network namespaces are not allowed: {refused}"


class Network:
    """Every host works in `folder`, but only the client sees what is really there: the others get an empty one."""

    def __init__(self, folder, stack: ExitStack):
        self.folder, self.stack, self.prefix = folder, stack, f"wholescene-{uuid.uuid4().hex[:8]}"
        for host in ("switch", *ADDRESSES):
            subprocess.run(["ip", "netns", "add", f"{self.prefix}-{host}"], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", f"{self.prefix}-{host}"])
        self.ip("switch", "link add bridge0 up type bridge")
        for host, address in ADDRESSES.items():
            self.ip("switch", f"link add {host} up master bridge0 type veth peer eth0 netns {self.prefix}-{host}")
            for setting in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                self.ip(host, setting)

    def ip(self, host, setting):
        subprocess.run(["ip", "-n", f"{self.prefix}-{host}", *setting.split()], check=True)

    def start(self, host, *arguments, **options):
        """Start Python on a host."""
        private = "" if host == "client" else 'mount -t tmpfs none "$TMPDIR" && '
        shell = ["sh", "-c", f'{private}cd "$TMPDIR" && exec "$@"', "sh", sys.executable, *map(str, arguments)]
        own = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        log = self.stack.enter_context((self.folder / f"{host}.log").open("a"))
        process = subprocess.Popen(
            ["ip", "netns", "exec", f"{self.prefix}-{host}", *shell],
            env=own | _STORE | {"TMPDIR": str(self.folder)},
            text=True,
            **{"stdout": log, "stderr": log} | options,
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start_worker(self, host):
        listening = "--host", ADDRESSES[host], "--no-dashboard"
        return self.start(host, "-m", "dask", "worker", SCHEDULER, "--nthreads", 1, "--no-nanny", *listening)

    def on_client(self, *arguments):
        return self.start("client", *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    @contextmanager
    def cut(self, host):
        self.ip("switch", f"link set {host} down")
        try:
            yield
        finally:
            self.ip("switch", f"link set {host} up")
