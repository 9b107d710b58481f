import os
import stat
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_core.state_file import StateError, StateFile


@pytest.fixture
def file(tmp_path):
    return StateFile(tmp_path / "state", "test", 1, "Remove it.")


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(payload=st.binary())
def test_what_is_written_is_read(tmp_path_factory, payload):
    file = StateFile(tmp_path_factory.mktemp("state") / "state", "test", 1)
    assert file.read() is None
    file.write(payload)
    assert file.read() == payload


def test_every_flipped_byte_and_every_truncation_is_refused_by_name(file):
    file.write(b"payload")
    whole = file.path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            file.path.write_bytes(damaged)
            with pytest.raises(StateError, match=f"^{file.path} is damaged: .*Remove it"):
                file.read()


def test_a_later_format_and_another_kind_are_refused(file):
    replace(file, format=2).write(b"")
    with pytest.raises(StateError, match=f"{file.path} has format 2"):
        file.read()
    replace(file, kind="other").write(b"")
    with pytest.raises(StateError, match='holds "other" state'):
        file.read()


def test_the_data_is_synced_before_the_rename_and_the_directory_after(file, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), file.read()))
    )
    file.write(b"new")
    assert synced == [(False, None), (True, b"new")]


def test_a_failed_write_keeps_the_old_payload_and_leaves_no_litter(file, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    file.write(b"old")
    (file.path.parent / ".state.new-from-a-crash").touch()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StateError, match=f"cannot write {file.path}: No space"):
        file.write(b"new")
    assert file.read() == b"old"
    assert list(file.path.parent.iterdir()) == [file.path]
