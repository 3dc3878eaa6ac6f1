"""Fresh Debian hosts under systemd-nspawn, on a network of namespaces that has no way out."""

import os
import secrets
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.deploy.slow import images
from tests.deploy.slow.images import run
from tests.support import servers

OPERATOR = "192.0.2.1"


class Network:
    """The operator's machine is a namespace with the bridge, to which each host's namespace is wired."""

    def __init__(self, stack, folder):
        assert os.geteuid() == 0, "booting hosts needs root"
        self.folder, self._stack, self._name = folder, stack, f"peerwatt-{secrets.token_hex(3)}"
        self._namespace(self._name)
        self.inside = ["ip", "netns", "exec", self._name]
        self._ip(self._name, "link add lan type bridge", f"address add {OPERATOR}/24 dev lan", "link set lan up")
        (folder / "shared").mkdir(mode=0o755)
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "id")
        host_key = (images.debian() / "root/etc/ssh/ssh_host_ed25519_key.pub").read_text()
        (folder / "known_hosts").write_text(f"192.0.2.* {host_key}")
        (folder / "ssh_config").write_text(
            f"User admin\nIdentityFile {folder}/id\nUserKnownHostsFile {folder}/known_hosts\nBatchMode yes\n"
            f"ControlMaster auto\nControlPersist 300\nControlPath {folder}/ssh-%h\nConnectTimeout 10\n"
        )

    def host(self, name, number, pins):
        space, address = f"{self._name}-{number}", f"192.0.2.{number}"
        self._namespace(space)
        wire = f"link add to{number} type veth peer name eth0 netns {space}"
        self._ip(self._name, wire, f"link set to{number} master lan up")
        self._ip(space, f"address add {address}/24 dev eth0", "link set eth0 up")
        host = Host(self, name, address, space, images.wheels(pins))
        self._stack.callback(host.destroy)
        host.boot()
        return host

    def _namespace(self, name):
        run("ip", "netns", "add", name)
        self._stack.callback(run, "ip", "netns", "delete", name)
        self._ip(name, "link set lo up")

    def _ip(self, space, *commands):
        run("ip", "-n", space, "-batch", "-", input="\n".join(commands) + "\n")


class Host:
    def __init__(self, network, name, address, space, wheels):
        self.name, self.address, self.root = name, address, network.folder / name
        self._network, self._space, self._wheels, self._running = network, space, wheels, ExitStack()

    def boot(self):
        """From a new disk."""
        folder, image = self._network.folder, images.debian()
        run("cp", "--archive", "--reflink=auto", image / "root", self.root)
        self._prepare()
        command = [*images.nspawn(), "--boot", "--quiet", "--register=no", "--keep-unit", "--console=passive"]
        command += ["--resolv-conf=off", "--timezone=off", "--link-journal=no", f"--machine={self._space}"]
        command += [f"--directory={self.root}", f"--network-namespace-path=/run/netns/{self._space}"]
        for source, target in ((image / "debs", "debs"), (self._wheels, "wheels"), (folder / "shared", "shared")):
            command.append(f"--bind-ro={source}:/srv/{target}")
        groups = self._running.enter_context(_control_groups(self._space))
        joining = "".join(f"echo $$ > {group}/cgroup.procs && " for group in groups) + 'exec "$@"'
        child = self._running.enter_context(servers.process(["sh", "-c", joining, "-", *command]))
        servers.until(lambda: child.poll() is not None or self.succeeds("true"), 120, f"{self.name} to boot")
        assert child.poll() is None, f"{self.name} did not boot"

    def destroy(self):
        self._running.close()
        shutil.rmtree(self.root, ignore_errors=True)

    def path(self, path):
        return self.root / path.lstrip("/")

    def run(self, command):
        """As root."""
        return run(*self._ssh(), input=command).strip()

    def succeeds(self, command):
        return subprocess.run(self._ssh(), input=command, text=True, capture_output=True, check=False).returncode == 0

    def _ssh(self):
        return [*self._network.inside, "ssh", "-F", self._network.folder / "ssh_config", self.address, "sudo sh -e"]

    def _prepare(self):
        """What an image writer leaves: a name, and a user with a key and sudo. Packages come from folders."""
        run("chroot", self.root, "/usr/sbin/useradd", "--create-home", "--password", "*", "admin")
        for path, text in {
            "/etc/hostname": f"{self.name}\n",
            "/etc/hosts": f"127.0.0.1 localhost {self.name}\n",
            "/etc/resolv.conf": "",
            "/etc/sudoers.d/admin": "admin ALL=(ALL) NOPASSWD: ALL\n",
            "/home/admin/.ssh/authorized_keys": (self._network.folder / "id.pub").read_text(),
            "/etc/apt/sources.list": "deb [trusted=yes] file:/srv/debs ./\n",
            "/etc/pip.conf": "[global]\nno-index = true\nfind-links = /srv/wheels\n",
        }.items():
            self.path(path).parent.mkdir(exist_ok=True)
            self.path(path).write_text(text)


@contextmanager
def _control_groups(name):
    """With no machine manager to give each container its own, they would all manage one and the same."""
    top, groups = Path("/sys/fs/cgroup"), []
    mounts = {"": top if (top / "cgroup.procs").exists() else top / "unified", "name=systemd": top / "systemd"}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in mounts and mounts[controllers].is_dir():
            groups.append(mounts[controllers] / path.lstrip("/") / name)
            groups[-1].mkdir()
    try:
        yield groups
    finally:
        for group in groups:
            servers.until(lambda group=group: not _kill_members(group), what=f"{name} to end")
            for folder, _, _ in os.walk(group, topdown=False):
                Path(folder).rmdir()


def _kill_members(group):
    """A container that is slow to shut down outlives its nspawn. Returns whether any of it was left."""
    members = []
    for folder, _, _ in os.walk(group):
        with suppress(OSError):
            members += [int(pid) for pid in Path(folder, "cgroup.procs").read_text().split() if pid != "0"]
    for pid in members:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return bool(members)
