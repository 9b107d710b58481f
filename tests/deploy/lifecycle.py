"""`make test-deploy`: one fleet's life, from bare hosts back to bare hosts. The order matters."""

import re
from dataclasses import replace

import pytest

from deploy import hosts, mock_sde
from deploy.site import fabric_of, site
from distcache_lab.network.topology import without

pytestmark = pytest.mark.timeout(3600)

GROWN = fabric_of(spines=2, servers=3, controllers=2)
GROWN = replace(GROWN, controllers=fabric_of(spines=2, servers=2, controllers=3).controllers)
FABRIC = without(GROWN, ["server2"])
NODES = {*FABRIC.controllers, *FABRIC.switches, *FABRIC.servers, *FABRIC.clients}
TRACES = (
    "find /etc /opt /var/lib /run -xdev '(' -name '*distcache*' -o -name 'switch-*.service' ')'"
    " -not -path '/run/systemd/*'; grep distcache /etc/passwd /etc/group;"
    "ip -4 route show table all | grep -F 'dev fabric0'; ip rule | grep 7390;"
    "ip link | grep xdp; true"
)
SWITCH_UNITS = ("switch-driver", "switch-agent")
AGENT = "agent/distcache_agent/__main__.py"
NEW_PROGRAM = ("p4_tofino/sizes.p4", "GATEWAY_ADDRESSES 512", "GATEWAY_ADDRESSES 1024")


@pytest.fixture(scope="module")
def operator():
    with site(GROWN) as operator:
        operator.describe(FABRIC)
        operator.bundle()
        yield operator


def traces(operator):
    found = {host: operator.hosts.run(host, TRACES) for host in operator.hosts.addresses}
    return {host: text for host, text in found.items() if text}


def restarted(before, after):
    return {key for key in after if after[key] != before.get(key)}


def releases(operator):
    """Of the daemons. A driver may run from an older one."""
    return {
        key: found[1]
        for key, process in operator.processes().items()
        if key[1] != "switch-driver" and (found := re.search(r"/releases/([^/]+)/", process))
    }


def states(operator):
    return {name: its["state"] for name, its in operator.distcache("status")["switches"].items()}


def assert_serves(operator, prefix):
    with operator.load(prefix) as seen:
        pass
    assert seen["violation"] is None
    assert set(states(operator).values()) == {"up"}


def test_preflight_names_each_hosts_faults_and_changes_nothing(operator):
    server0 = replace(FABRIC.servers["server0"], mac="02:00:00:00:00:99", metrics_port=22)
    server1 = replace(FABRIC.servers["server1"], interface="mgmt0")
    spine1 = replace(FABRIC.switches["spine1"], engine="tofino")
    operator.describe(
        replace(
            FABRIC,
            servers={"server0": server0, "server1": server1},
            switches=FABRIC.switches | {"spine1": spine1},
        )
    )
    operator.hosts.run("server1", "systemctl stop redis-server")
    operator.hosts.run("spine1", mock_sde.shell_commands("/srv/sde"))
    run = operator.playbook("deploy.yml", succeeds=False, distcache_sde_install="/srv/sde")
    operator.hosts.run("server1", "systemctl start redis-server")
    operator.describe(FABRIC)
    said = " ".join(run.output.split())
    for fault in (
        "not 02:00:00:00:00:99",
        "TCP port 22 is taken by sshd",
        "mgmt0 carries its management address",
        "store at 127.0.0.1:6379 does not answer",
        "PCI bus has no Tofino",
    ):
        assert fault in said
    assert "is no installed SDE" not in said
    assert traces(operator) == {}


def test_check_mode_shows_a_first_deployment_and_makes_nothing(operator):
    run = operator.playbook("deploy.yml", "--check", "--diff")
    assert run.changed == NODES
    assert "+Type=notify" in run.output
    assert traces(operator) == {}
    assert not (operator.checkout / "ansible/pki").exists()


def test_a_first_deployment_serves_from_the_switches(operator):
    operator.playbook("deploy.yml")
    assert_serves(operator, "first")
    large = "import distcache; c = distcache.Client(); v = bytes(range(256)) * 4096;"
    large += "assert all(c.set(k, v) and c.get(k) == v for k in 'abcdefgh')"
    operator.hosts.run("client0", f'/opt/distcache/bin/python -c "{large}"')
    operator.hosts.run("client0", "/opt/distcache/bin/distcache set lasting value")


def test_daemons_are_unprivileged_and_watched(operator):
    for (host, unit), process in operator.processes().items():
        if "python" in process:
            status = f"cat /proc/$(systemctl show --value -p MainPID {unit})/status"
            shown = operator.hosts.run(host, f"{status}; systemctl show -p WatchdogUSec {unit}")
            assert not re.search(r"^Uid:\s0", shown, re.MULTILINE)
            assert "Seccomp:\t2" in shown and "NoNewPrivs:\t1" in shown
            assert "WatchdogUSec=30s" in shown
            assert (f"CapBnd:\t{0:016}" in shown) == (unit != "switch-driver")
    key = "/etc/distcache/nodes/controller0/node.key"
    as_shim = "setpriv --reuid=distcache-shim --regid=distcache-shim --clear-groups"
    assert "Permission denied" in operator.hosts.attempt("server0", f"{as_shim} cat {key}")[1]


def test_a_second_run_changes_nothing(operator):
    before = operator.processes()
    assert operator.playbook("deploy.yml").changed == set()
    assert operator.playbook("deploy.yml", "--check").changed == set()
    assert operator.processes() == before


def test_a_server_is_added_and_removed_with_its_keys(operator):
    def on_client(statement):
        script = "import distcache; c = distcache.Client(); keys = [f'big{n}' for n in range(40)];"
        script += f"v = bytes(100_000); assert all({statement} for k in keys)"
        operator.hosts.run("client0", f'/opt/distcache/bin/python -c "{script}"')

    def shares():
        servers = operator.distcache("status")["servers"]
        return [round(its["token_share"], 2) for its in servers.values()]

    on_client("c.set(k, v)")
    operator.describe(GROWN)
    with operator.load("growing") as seen:
        operator.playbook("deploy.yml")
    assert seen["violation"] is None
    assert shares() == [0.33] * 3
    assert operator.hosts.run("server2", "redis-cli --scan --pattern 'big*'")
    on_client("c.get(k) == v")
    run = operator.playbook("uninstall.yml", "--limit=server2", succeeds=False)
    assert "still has keys on server2" in " ".join(run.output.split())

    operator.describe(FABRIC)
    operator.playbook("deploy.yml")
    assert shares() == [0.5] * 2
    assert operator.hosts.run("server2", "redis-cli dbsize") == "0"
    on_client("c.get(k) == v")
    operator.describe(GROWN)
    operator.playbook("uninstall.yml", "--limit=server2")
    operator.describe(FABRIC)
    assert "server2" not in traces(operator)


def test_a_checkout_without_the_fabrics_authority_is_refused(operator):
    operator.environment["DISTCACHE_PKI"] = "other"
    run = operator.playbook("deploy.yml", "--limit=spine0", succeeds=False)
    del operator.environment["DISTCACHE_PKI"]
    assert "trusts an authority that is not in" in run.output
    assert not (operator.checkout / "ansible/other").exists()


def test_a_change_that_the_controllers_refuse_stops_in_preflight(operator):
    operator.describe(replace(FABRIC, tuning=replace(FABRIC.tuning, lease_s=3.0)))
    run = operator.playbook("deploy.yml", "--limit=server0", succeeds=False)
    operator.describe(FABRIC)
    assert "lease_s cannot change" in run.output
    assert run.changed == set()


def test_new_tuning_reaches_the_fabric_with_no_restart(operator):
    before, version = operator.processes(), operator.distcache("status")["map_version"]
    operator.describe(replace(FABRIC, tuning=replace(FABRIC.tuning, hot_threshold=4)))
    run = operator.playbook("deploy.yml", "--limit=leaf0", "--diff")
    assert re.search(r"^\+tuning:.*hot_threshold: 4", run.output, re.MULTILINE)
    assert not operator.distcache("apply", "--dry-run")["changed"]
    assert operator.distcache("status")["map_version"] > version
    assert operator.processes() == before


def test_the_install_tag_ships_a_release_and_restarts_nothing(operator):
    operator.edit(*NEW_PROGRAM)
    release, before = operator.bundle(), operator.processes()
    operator.playbook("deploy.yml", "--tags=install")
    assert release in operator.hosts.run("leaf0", "ls /opt/distcache/releases")
    assert operator.processes() == before


def test_a_controller_is_not_restarted_when_that_would_cost_the_quorum(operator):
    operator.hosts.run("server1", "systemctl stop distcache-controller@controller1")
    before = operator.processes()
    run = operator.playbook("deploy.yml", "--limit=controller0", succeeds=False)
    assert "Bring back controller1 first" in " ".join(run.output.split())
    assert operator.processes() == before
    operator.hosts.run("server1", "systemctl start distcache-controller@controller1")


def test_no_call_fails_while_controllers_and_spines_are_upgraded(operator):
    before = operator.processes()
    with operator.load("spines") as seen:
        run = operator.playbook("deploy.yml", "--limit=controllers,spines")
    print(seen)
    assert (seen["failures"], seen["violation"]) == ([], None)
    assert seen["writes"] > 20
    assert "cuts off" not in run.output
    assert restarted(before, operator.processes()) == {
        *((spine, unit) for spine in ("spine0", "spine1") for unit in SWITCH_UNITS),
        *(key for key in before if "controller" in key[1]),
    }


def test_no_read_is_stale_while_leaves_and_shims_are_upgraded(operator):
    with operator.load("leaves") as seen:
        run = operator.playbook("deploy.yml")
    print(seen | {"failures": len(seen["failures"])})
    assert seen["violation"] is None
    said = " ".join(run.output.split())
    assert said.index("WARNING: Reloading leaf0 cuts off rack rack0") < said.index(
        "changed: [leaf0] => (item=switch-driver.service)"
    )
    assert set(releases(operator).values()) == {operator.bundle()}
    assert_serves(operator, "upgraded")


def test_a_broken_release_stops_at_the_first_spine_which_is_restored(operator):
    good, before = operator.bundle(), operator.processes()
    operator.edit(AGENT, "        runner.run()", "        raise SystemExit('a broken release')")
    operator.edit(NEW_PROGRAM[0], NEW_PROGRAM[2], NEW_PROGRAM[1])
    broken = operator.bundle()
    with operator.load("broken") as seen:
        run = operator.playbook("deploy.yml", succeeds=False, distcache_health_timeout_s=30)
    assert "a broken release" in " ".join(run.output.split())
    assert (seen["failures"], seen["violation"]) == ([], None)
    touched = restarted(before, operator.processes())
    assert {key for key in touched if "controller" not in key[1]} == {
        ("spine0", unit) for unit in SWITCH_UNITS
    }
    for (_, unit), release in releases(operator).items():
        assert release == (broken if "controller" in unit else good)
    assert set(states(operator).values()) == {"up"}

    assert operator.playbook("rollback.yml").changed == set(FABRIC.controllers)
    assert set(releases(operator).values()) == {good}
    assert operator.playbook("rollback.yml").changed == set()
    operator.edit(AGENT, "        raise SystemExit('a broken release')", "        runner.run()")
    operator.edit(*NEW_PROGRAM)


def test_a_release_with_the_same_program_reloads_no_driver_and_keeps_a_drain(operator):
    operator.edit(AGENT, "The agent daemon.", "The agent's daemon.")
    operator.bundle()
    operator.distcache("drain", "spine1")
    before = operator.processes()
    run = operator.playbook("deploy.yml", "--limit=spine1,leaf0")
    agents = {("spine1", "switch-agent"), ("leaf0", "switch-agent")}
    assert restarted(before, operator.processes()) == agents
    assert "cuts off" not in run.output
    assert states(operator)["spine1"] == "drained"
    operator.distcache("undrain", "spine1")


def test_hosts_come_back_from_a_reboot_by_themselves(operator):
    operator.hosts.reboot("server0", "leaf0", "client0")
    hosts.wait_for(lambda: operator.distcache("status")["healthy"], "a healthy fabric")
    hosts.wait_for(lambda: set(states(operator).values()) == {"up"}, "every switch")
    assert operator.hosts.run("client0", "/opt/distcache/bin/distcache get lasting") == "value"
    assert_serves(operator, "rebooted")


def test_uninstalling_leaves_only_the_stores_data(operator):
    def stored():
        return [operator.hosts.run(name, "redis-cli --scan | sort") for name in FABRIC.servers]

    before = stored()
    assert all(before)
    assert operator.playbook("uninstall.yml").changed == NODES
    assert traces(operator) == {}
    assert stored() == before
    assert operator.playbook("uninstall.yml").changed == set()
