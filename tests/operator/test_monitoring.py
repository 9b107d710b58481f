"""The alert rules and the dashboard, against promtool and a real Prometheus on the lab."""

import json
import re
import shutil
import subprocess
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import yaml

from support.lab import distcache, on_host

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "ansible/monitoring"
(GROUP,) = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule["expr"] for rule in GROUP["rules"]}
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [
    target["expr"].replace("$fabric", "lab").replace("$__rate_interval", "1m")
    for panel in PANELS
    for target in panel["targets"]
]


def test_rules_pass_promtool(installed):
    for arguments in (("check", "rules", "alerts.yml"), ("test", "rules", "alerts_test.yml")):
        subprocess.run([installed("promtool"), *arguments], cwd=MONITORING, check=True)


def test_every_alert_has_a_case_and_an_entry_in_the_runbook():
    cases = yaml.safe_load((MONITORING / "alerts_test.yml").read_text())["tests"]
    fired = {t["alertname"] for c in cases for t in c["alert_rule_test"] if t.get("exp_alerts")}
    documented = re.findall(
        r"^\| `(DistCache\w+)` \|", (ROOT / "docs/runbook.md").read_text(), re.M
    )
    assert set(ALERTS) == fired == set(documented)


def test_every_series_in_rules_and_dashboard_comes_from_a_live_fabric(lab, installed, tmp_path):
    shutil.copy(MONITORING / "alerts.yml", tmp_path)
    config = (MONITORING / "prometheus.yml").read_text()
    (tmp_path / "prometheus.yml").write_text(config.replace("15s", "1s"))
    targets = distcache("targets", lab=lab).stdout
    (tmp_path / "targets.json").write_text(targets)
    pattern = r"\b(?:distcache_\w+|up\b)(?:\{[^}]*\})?"
    selectors = set(re.findall(pattern, " ".join([*ALERTS.values(), *QUERIES])))
    assert len(selectors) > 25

    def ask(query):
        try:
            with closing(HTTPConnection("127.0.0.1", 9090, timeout=30)) as link:
                link.request("GET", f"/api/v1/query?{urlencode({'query': query})}")
                reply = link.getresponse()
                return json.load(reply)["data"]["result"] if reply.status == 200 else []
        except ConnectionError:
            return []

    command = [installed("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with on_host(lab):
        server = subprocess.Popen([*command, "--web.listen-address=127.0.0.1:9090"], cwd=tmp_path)
        try:
            unanswered = {f"count(up == 1) == {len(json.loads(targets))}", *selectors, *QUERIES}
            deadline = time.monotonic() + 60
            while unanswered and time.monotonic() < deadline:
                time.sleep(0.5)
                unanswered = {query for query in unanswered if not ask(query)}
            assert not unanswered
        finally:
            server.kill()
            server.wait()
