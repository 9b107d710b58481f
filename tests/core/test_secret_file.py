import os

import pytest

from distcache_core import secret_file
from distcache_core.errors import ConfigError
from distcache_core.secret_file import read_secret


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_password_is_read_in_any_encoding_that_the_file_marks(tmp_path, encoding):
    (tmp_path / "file").write_bytes(" pä#ss\r\n".encode(encoding))
    assert read_secret(str(tmp_path / "file"), "the password") == " pä#ss"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_text_does_not_become_a_wrong_password(tmp_path, encoding):
    (tmp_path / "file").write_bytes("secret".encode(encoding))
    with pytest.raises(ConfigError, match="Save it as UTF-8"):
        read_secret(str(tmp_path / "file"), "the password")


def test_file_that_never_ends_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match="has over 65536 bytes"):
        read_secret("/dev/zero", "the password")
    monkeypatch.setattr(secret_file, "PATIENCE_S", 0.01)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ConfigError, match="has not ended"):
        read_secret(str(tmp_path / "pipe"), "the password")
