"""What a shim remembers of its stores across restarts."""

import time

import pytest

from distcache_shim.shell import store_record
from distcache_shim.shell.store_record import StoreRecord


def test_ages_outlast_a_reboot_and_the_last_store_counts_as_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 50_000.0)
    monkeypatch.setattr(time, "monotonic", lambda: 900.0)
    StoreRecord(tmp_path).update({"old": (100.0, 700.0), "new": (800.0, 900.0)})
    monkeypatch.setattr(time, "time", lambda: 51_000.0)
    monkeypatch.setattr(time, "monotonic", lambda: 10.0)
    found = StoreRecord(tmp_path).read()
    assert list(found.items()) == [("old", (-1790.0, -1190.0)), ("new", (-1090.0, 10.0))]


@pytest.mark.parametrize("content", [b"", b"distcache stores 1\n[]"])
def test_a_damaged_record_is_reported_and_replaced(tmp_path, caplog, content):
    (tmp_path / "stores").write_bytes(content)
    record = StoreRecord(tmp_path)
    assert record.read() == {} and "is damaged" in caplog.text
    record.update({"one": (1.0, 2.0)})
    assert list(StoreRecord(tmp_path).read()) == ["one"]


def test_a_disk_that_refuses_it_is_reported_once_and_tried_again(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(store_record, "RETRY_S", 0)
    record = StoreRecord(tmp_path / "missing")
    record.update({"one": (1.0, 2.0)})
    record.update({"one": (1.0, 3.0)})
    assert caplog.text.count("cannot write") == 1
    (tmp_path / "missing").mkdir()
    record.update({"one": (1.0, 4.0)})
    assert list(StoreRecord(tmp_path / "missing").read()) == ["one"]
