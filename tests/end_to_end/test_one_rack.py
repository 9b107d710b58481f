"""NetCache's case, one rack and no spines, by way of the demo."""

import json

from support.lab import distcache


def test_demo_with_no_spines_moves_the_load_to_the_leaf(tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text("".join(f"hot\nhot\nhot\nkey{number}\n" for number in range(500)))
    options = "--spines 0 --racks 1 --controllers 1 --engine user --seconds 1.5 --json"
    result = distcache("demo", "--trace", trace, *options.split())
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    off, on = report["cache_off"], report["cache_on"]
    assert report["wrong_answers"] == off["hit_share"] == on["spine_hits"] == 0
    assert sum(off["server_requests"].values()) >= off["reads"] > 0
    assert on["hit_share"] > 0.5
