"""All that the doctor can find. docs/runbook.md has an entry for each code."""

from __future__ import annotations

from dataclasses import dataclass

SEVERITIES = ("error", "warning", "note")

# Code: (severity, what to do). `{}` stands for the node.
KINDS: dict[str, tuple[str, str]] = {
    "no-controller": (
        "error",
        "Check that this machine reaches the management network, that --fabric and --pki are "
        "this fabric's, and that the controllers run. Traffic goes on, but no failure is repaired.",
    ),
    "no-leader": ("error", "Bring a majority of the controllers back, or their etcd."),
    "controller-down": ("error", "Start the controller on {} before another fails."),
    "controller-not-voting": ("warning", "Admit it: distcache controller replace {}"),
    "ownership-disputed": (
        "error",
        "The controllers have gone back to an old map. Hand them the node's, or choose between the "
        'two: see "When maps disagree" in docs/controller.md.',
    ),
    "agent-down": ("error", "Check that {} is powered and reachable, and start its agent."),
    "driver-down": ("error", "Read the log of the driver on {}, and restart it."),
    "switch-dead": ("error", "Check the management network between {} and the controllers."),
    "port-down": ("error", "Check the cable and the far end, then speed and fec in the file."),
    "map-behind": ("warning", "Check that {} reaches the controllers, and read its log."),
    "shim-down": ("error", "Check that {} is powered and reachable, and start its shim."),
    "shim-not-serving": ("error", "Check the store on {}, and its settings in the fabric file."),
    "store-read-only": (
        "error",
        "It is a replica. Point the store's name at the primary; or put the primary's address in "
        "the fabric file, and run: distcache apply --vouch {}",
    ),
    "store-full": ("error", "Raise maxmemory on the store of {}, delete keys, or add a server."),
    "store-cannot-save": (
        "error",
        "Read the log of the store of {}: its disk is full or cannot be written. Then run BGSAVE.",
    ),
    "store-lacks-replicas": (
        "error",
        "Bring back the replicas of the store of {}, or lower its min-replicas-to-write.",
    ),
    "store-paused": (
        "error",
        "Let the FAILOVER of the store of {} end, or run FAILOVER ABORT or CLIENT UNPAUSE there.",
    ),
    "store-refuses-writes": ("error", "Read the log of the store of {}."),
    "store-shared": (
        "error",
        "Give each server a store of its own: see where `store` leads for {} and the others. "
        "Do not purge that store meanwhile.",
    ),
    "leftovers-purged": (
        "warning",
        "The store of {} went back in time, and has lost its latest writes. Find out why it "
        "restarted or failed over.",
    ),
    "leftovers-kept": (
        "warning",
        "No client sees them. Copy out what you need, then delete them: distcache purge {}",
    ),
    "move-stuck": ("warning", "Mend that cause: the move to {} then goes on by itself."),
    "metrics-unreachable": ("warning", "Open the metrics_port of {} to the management network."),
    "certificate-expiring": ("warning", "Run `distcache certs renew`, and roll the new ones out."),
    "fabric-file-differs": ("warning", "Review the difference: distcache apply --dry-run"),
    "client-file-differs": ("error", "Roll the client file out again from the fabric file."),
    "spine-drained": ("note", "When the work on it is done: distcache undrain {}"),
    "cache-off": ("note", "To turn it on: distcache cache on"),
    "path-broken": (
        "error",
        "Mend the findings above first. Then check the cable, address, mac and route of {}, "
        "and that no firewall drops its traffic.",
    ),
    "path-lossy": ("error", "Drain the spines one at a time to find the one that loses packets."),
    "path-mtu": ("error", "Raise the MTU of the fabric interfaces to at least 1500."),
    "path-misrouted": ("error", "Compare the cabling and addresses of {} with the fabric file."),
    "read-refused": ("error", "Check the store on {}, and read its shim's log."),
    "stream-blocked": ("error", "Let clients reach the fabric address of {} over TCP."),
    "path-untested": ("warning", "Run this on a client host, or give one a `host` with SSH."),
    "ssh-failed": ("warning", "Make `ssh {}` work with no password, or pass --no-ssh."),
    "ssh-untrusted": (
        "warning",
        "Compare the fingerprint with that on the console of {}, then put it in known_hosts.",
    ),
    "no-systemd": ("warning", "Check that {} is the host that was meant, and boots systemd."),
    "unit-missing": ("error", "Deploy to {}: ansible-playbook deploy.yml"),
    "unit-down": ("error", "Mend the cause that its journal gives on {}, then restart it."),
    "unit-restarting": ("warning", "Read its journal on {} for why it ends."),
    "disk-full": ("warning", "Free some space on {}."),
}


@dataclass(frozen=True)
class Finding:
    code: str
    subject: str
    """The node or host, or the fabric's name."""
    problem: str
    evidence: tuple[str, ...] = ()
    """Lines of a log, say."""

    @property
    def severity(self) -> str:
        return KINDS[self.code][0]

    @property
    def advice(self) -> str:
        return KINDS[self.code][1].format(self.subject)

    def as_json(self) -> dict[str, object]:
        names = ("severity", "code", "subject", "problem", "advice", "evidence")
        return {name: getattr(self, name) for name in names}
