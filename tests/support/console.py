"""Runs `peerwatt` commands in this process, for tests that run many of them."""

import io
import json
import shlex
import signal
from contextlib import chdir, redirect_stderr, redirect_stdout

import msgspec
import tomli_w

from peerwatt_cli.main import main
from peerwatt_runtime import settings


class Console:
    """A shell in `folder`. `errors` has what the last command printed on stderr."""

    def __init__(self, folder, rpc_url=None):
        self.folder, self.rpc_url, self.errors = folder, rpc_url, ""

    @classmethod
    def of(cls, deployed):
        """Writes the settings of a DeployedCommunity and each of its keys, as member-1.key, arbiter.key and so on."""
        console = cls(deployed.community.deployment.parent, deployed.community.rpc_url)
        console.save("community", deployed.community)
        roles = {role: getattr(deployed, role) for role in ("arbiter", "retailer", "treasury", "anyone")}
        for name, key in (roles | {f"member-{home}": key for home, key in deployed.members.items()}).items():
            console.save_key(name, key)
        return console

    def save(self, name, loaded):
        table = settings.without_none({"version": 1, **msgspec.to_builtins(loaded, enc_hook=str)})
        (self.folder / f"{name}.toml").write_text(tomli_w.dumps(table))

    def save_key(self, name, key):
        (self.folder / f"{name}.key").write_text(key.secret.hex())
        return key.address

    def run(self, line, by=None, exits=0):
        """Returns what the command printed, parsed if it has `--json`. `by` names the key that sends."""
        words = shlex.split(line) + (["--rpc-url", self.rpc_url, "--key", f"{by}.key"] if by else [])
        handlers = {stop: signal.getsignal(stop) for stop in (signal.SIGINT, signal.SIGTERM)}
        with chdir(self.folder), redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
            try:
                code = main(words)
            except SystemExit as stop:
                code = stop.code
            finally:
                for each, handler in handlers.items():
                    signal.signal(each, handler)
        self.errors = errors.getvalue()
        assert code == exits, out.getvalue() + self.errors
        return json.loads(out.getvalue()) if "--json" in words and out.getvalue() else out.getvalue()

    def refusal(self, line, by=None, exits=1):
        """The single line that a failing command prints."""
        assert (self.run(line, by, exits), self.errors.count("\n")) == ("", 1), self.errors
        return self.errors
