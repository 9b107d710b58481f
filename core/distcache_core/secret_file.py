"""Passwords, which are kept in files of their own."""

from pathlib import Path

from distcache_core.errors import ConfigError


def read_secret(path: str, what: str) -> str:
    """The file's text without its line ending. `what` names the secret in errors."""
    try:
        return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{path}: cannot read {what}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path}: {what} file is not UTF-8") from None
