"""A fabric's number of databases only ever grows, and only once every shim knows of them."""

import zlib
from dataclasses import replace

import pytest

from distcache_controller.changes import plan
from distcache_controller.founding import found
from distcache_controller.heard import Heard, Shims
from distcache_controller.histories import with_own_settings
from distcache_controller.remap import first_map
from distcache_core.controller_api import Apply, ShimReport, StoreFacts, SwitchReport
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.rpc import Refused, decode
from distcache_lab.network.topology import lab_fabric

ONE = lab_fabric()
SIXTEEN = replace(ONE, databases=16)


def upgraded(foreign=None):
    return ShimReport(StoreFacts((7, 0), 0, foreign_database=foreign), knows_databases=True)


def apply(running, fabric, **reports):
    heard = dict.fromkeys(ONE.servers, Heard(0.0, 1, None, upgraded()))
    heard |= dict.fromkeys(ONE.switches, Heard(0.0, 1, SwitchReport(True, knows_databases=True)))
    for name, report in reports.items():
        heard[name] = Heard(0.0, 1, *((None, report) if name in ONE.servers else (report,)))
    return plan(first_map(running), Apply(fabric), Shims(running, heard, 0.0))


@pytest.mark.parametrize(
    ("name", "report", "cause"),
    [
        ("server2", None, "until server2 is upgraded"),
        ("server2", replace(upgraded(), knows_databases=False), "until server2 is upgraded"),
        ("leaf1", SwitchReport(True), "until leaf1 is upgraded"),
        ("server2", replace(upgraded(), store=None), "the store of server2 does not answer"),
        ("server2", upgraded(foreign=15), "server2 has keys in database 15"),
    ],
)
def test_they_are_not_raised_past_an_old_daemon_or_over_anothers_keys(name, report, cause):
    with pytest.raises(Refused, match=cause):
        apply(ONE, SIXTEEN, **{name: report})


def test_they_are_raised_once_all_is_upgraded():
    raised, (sentence,) = apply(ONE, SIXTEEN, server2=upgraded(foreign=16))
    assert raised.fabric.databases == 16 and sentence.startswith("Databases 1 to 15 of each store")


def test_no_file_or_backup_lowers_them():
    with pytest.raises(Refused, match="cannot be lowered from 16"):
        apply(SIXTEEN, replace(ONE, databases=8))
    assert apply(SIXTEEN, ONE) == (first_map(SIXTEEN), [])
    assert found(ONE, first_map(SIXTEEN), "origin").fabric.databases == 16
    assert with_own_settings(ONE, SIXTEEN).databases == 16


def test_only_a_map_with_several_has_a_format_that_earlier_releases_refuse():
    for fabric, stamp in ((ONE, 1), (SIXTEEN, 4)):
        data = encode_map(first_map(fabric))
        assert decode(zlib.decompress(data), dict)["format"] == stamp
        assert decode_map(data).fabric == fabric
