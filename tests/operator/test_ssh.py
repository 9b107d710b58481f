"""Logins, against OpenSSH's server on loopback."""

import socket
import subprocess

import pytest

from distcache_cli import ssh
from distcache_cli.ssh import Output, Ssh, SshError, UntrustedHost
from distcache_core.errors import ConfigError


@pytest.fixture
def server(sshd):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    started = sshd("127.0.0.1", port)
    started.port, started.known = port, started.home / ".ssh/known_hosts"
    started.known.write_text(f"[127.0.0.1]:{port} {started.host_key}\n")
    configure(started, "")
    return started


def configure(server, text):
    everyone = f"Host *\n  HostName 127.0.0.1\n  Port {server.port}\n"
    (server.home / ".ssh/config").write_text(f"{text}\n{everyone}")


def run(*command, stdin=b""):
    return Ssh().on_each(["node"], lambda _, shell: shell.run(list(command), stdin))["node"]


def test_arguments_input_and_status_pass_unchanged(server):
    subprocess.run(["ssh-keygen", "-q", "-H", "-f", server.known], check=True, capture_output=True)
    script = 'cat; echo "$0" >&2; exit 3'
    assert run("sh", "-c", script, "$HOME; 'x'", stdin=b"in ") == Output(3, "in $HOME; 'x'\n")


def test_host_with_an_unknown_changed_or_revoked_key_is_not_logged_in_to(server):
    good = server.known.read_text()
    other = (server.home / ".ssh/id_ed25519.pub").read_text()
    configure(server, "StrictHostKeyChecking no")
    for known, cause in (
        ("damaged line !!!\n", "not in known_hosts"),
        (f"[127.0.0.1]:{server.port} {other}", "has changed"),
        (f"{good}@revoked * {server.host_key}\n", "not in known_hosts"),
    ):
        server.known.write_text(known)
        refusal = run("touch", str(server.home / "entered"))
        assert isinstance(refusal, UntrustedHost) and cause in str(refusal)
        assert server.known.read_text() == known
    assert not (server.home / "entered").exists()


def test_include_identity_file_and_proxy_jump_are_honoured(server):
    (server.home / ".ssh/id_ed25519").rename(server.home / "elsewhere")
    assert "accepts none of your keys" in str(run("true"))
    (server.home / ".ssh/more").write_text("IdentityFile ~/elsewhere\nHost node\n ProxyJump gate")
    configure(server, "Include mor*")
    assert run("true") == Output(0, "")
    configure(server, "Include mor*\nHost gate\n HostKeyAlias untrusted-gate")
    assert "untrusted-gate" in str(run("true"))


def test_proxy_command_is_honoured(server):
    config, used = server.home / ".ssh/config", server.home / "used"
    server.program("gate", f'touch {used}; exec ssh -F {config} -o BatchMode=yes "$@"')
    options = f"-i {server.home}/.ssh/id_ed25519 -o UserKnownHostsFile={server.known}"
    configure(server, f"Host node\n ProxyCommand {server.bin}/gate {options} -W %h:%p gate")
    assert run("echo", "hello") == Output(0, "hello\n")
    assert used.exists()


def test_endless_command_is_given_up(server, monkeypatch):
    monkeypatch.setattr(ssh, "COMMAND_TIMEOUT_S", 0.5)
    assert isinstance(run("sh", "-c", "while echo more; do sleep 0.1; done"), SshError)


def test_circles_in_the_configuration_are_errors(server):
    configure(server, "ProxyJump gate")
    assert "circle" in str(run("true"))
    configure(server, "Include config")
    with pytest.raises(ConfigError, match="includes itself"):
        Ssh()
