"""A fabric's number of databases only ever grows, and only once every shim knows of them."""

import zlib
from dataclasses import replace

import pytest

from distcache_controller.changes import plan
from distcache_controller.founding import found
from distcache_controller.heard import Heard, Shims
from distcache_controller.histories import with_own_settings
from distcache_controller.remap import first_map
from distcache_core.controller_api import Apply, ShimReport
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.rpc import Refused, decode
from distcache_lab.network.topology import lab_fabric

ONE = lab_fabric()
SIXTEEN = replace(ONE, databases=16)


def apply(running, fabric, **reports):
    reports = dict.fromkeys(ONE.servers, ShimReport(None, knows_databases=True)) | reports
    heard = {name: Heard(0.0, 1, None, report) for name, report in reports.items() if report}
    return plan(first_map(running), Apply(fabric), Shims(running, heard, 0.0))


def test_they_are_raised_once_every_shim_is_upgraded():
    for report in (ShimReport(None), None):
        with pytest.raises(Refused, match="until the shim of server2 is upgraded"):
            apply(ONE, SIXTEEN, server2=report)
    raised, (sentence,) = apply(ONE, SIXTEEN)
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
