"""Debian systems and packages for the tests, from this machine's own package sources, kept in a cache."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.servers import ROOT, tool

CACHE = Path(os.environ.get("PEERWATT_TEST_CACHE", "/var/cache/peerwatt-tests"))

_FRESH_HOST = "systemd,systemd-sysv,dbus,openssh-server,sudo,python3,python3-apt"
_FOR_ROLES = "python3-venv ca-certificates systemd-timesyncd mosquitto nginx-light influxdb"


def run(*command, **options):
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, f"{' '.join(map(str, command))}\n{result.stdout[-3000:]}{result.stderr[-3000:]}"
    return result.stdout


def _cached(name, recipe, build):
    folder = CACHE / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if not folder.exists():
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        build(draft)
        draft.rename(folder)
    return folder


def _bootstrap(target, *options):
    listed = run("apt-get", "indextargets", "--format", "$(ORIGIN) $(REPO_URI) $(RELEASE)", "Component: main")
    sources = dict.fromkeys(tuple(line.split()[1:]) for line in listed.splitlines() if line.startswith("Debian "))
    assert sources, "apt knows no Debian archive; these tests need Debian 12 or later, after `apt-get update`"
    lines = [f"deb {uri} {release} main" for uri, release in sources]
    run(tool("mmdebstrap"), "--dpkgopt=force-unsafe-io", *options, next(iter(sources))[1], target, *lines)


def debian():
    """`root` is a fresh host, and `debs` is a repository with what the roles will ask it for."""

    def build(folder):
        debs = folder / "debs"
        (debs / "partial").mkdir(parents=True)
        download = f"apt-get install -y --download-only -o Dir::Cache::archives={debs} {_FOR_ROLES}"
        hook = f"--customize-hook=APT_CONFIG=$MMDEBSTRAP_APT_CONFIG {download}"
        _bootstrap(folder / "root", "--variant=apt", f"--include={_FRESH_HOST}", hook)
        (debs / "Packages").write_text(run(tool("dpkg-scanpackages"), ".", cwd=debs))

    return _cached("debian", _FRESH_HOST + _FOR_ROLES, build)


def debian_arm64():
    """Python and its libraries, unpacked."""
    options = "--variant=extract", "--architectures=arm64", "--include=python3,libstdc++6"
    return _cached("arm64", " ".join(options), lambda folder: _bootstrap(folder, *options))


def nspawn():
    """Unpacked and not installed, which would upgrade this machine's own systemd."""

    def build(folder):
        run("apt-get", "download", "systemd-container", "libsystemd-shared", cwd=folder)
        for package in folder.glob("*.deb"):
            run("dpkg", "--extract", package, folder)

    if installed := shutil.which("systemd-nspawn"):
        return [installed]
    folder = _cached("nspawn", "", build)
    libraries = next(folder.glob("usr/lib/*/systemd/libsystemd-shared*")).parent
    return ["env", f"LD_LIBRARY_PATH={libraries}", folder / "usr/bin/systemd-nspawn"]


def wheels(name, *options):
    """The wheels of a pinned list. pip fails if one has none, or has another hash."""
    pins = ROOT / "requirements" / name
    command = [sys.executable, "-m", "pip", "download", "--require-hashes", "--no-deps", "--only-binary=:all:"]
    recipe = pins.read_text() + " ".join(options)
    return _cached("wheels", recipe, lambda folder: run(*command, *options, "-r", pins, "-d", folder))


def aarch64_wheels(python_version):
    platforms = (f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_17", "_2_26", "_2_28", "_2_34"))
    return wheels("gateway.txt", f"--python-version={python_version}", *platforms)
