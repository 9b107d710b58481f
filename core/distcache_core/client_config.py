"""The small JSON file that tells a client all it needs to know of a fabric."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass
from ipaddress import IPv4Address
from pathlib import Path

from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric, Tuning

CLIENT_CONFIG_FORMAT = 1
ENVIRONMENT_VARIABLE = "DISTCACHE_CONFIG"
MAX_FILE_BYTES = 1 << 16
SEED_BYTES = 16


@dataclass(frozen=True)
class ClientConfig:
    service_address: str
    key_seed: str
    max_value_bytes: int = Tuning.max_value_bytes

    @classmethod
    def for_fabric(cls, fabric: Fabric) -> ClientConfig:
        return cls(fabric.service_address, fabric.key_seed, fabric.tuning.max_value_bytes)

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None) -> ClientConfig:
        """Reads the file at `path`, or the one that `DISTCACHE_CONFIG` names."""
        path = path or os.environ.get(ENVIRONMENT_VARIABLE)
        if not path:
            raise ConfigError(
                f"{ENVIRONMENT_VARIABLE} is not set. Point it at the fabric's client file, "
                "or run this under `distcache lab run -- ...`."
            )
        try:
            with open(path, "rb") as file:
                return cls.parse(file.read(MAX_FILE_BYTES + 1))
        except OSError as error:
            raise ConfigError(f"{path}: cannot read the client file: {error.strerror}") from None
        except ConfigError as error:
            raise ConfigError(f"{path}: {error}") from None

    @classmethod
    def parse(cls, content: bytes) -> ClientConfig:
        """Fields that a later release adds are passed over."""
        if len(content) > MAX_FILE_BYTES:
            raise ConfigError(f"a client file has at most {MAX_FILE_BYTES} bytes")
        try:
            fields = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"a client file is JSON, and this is not: {error}") from None
        if not isinstance(fields, dict) or "format" not in fields:
            raise ConfigError('this is not a client file: it has no "format"')
        if type(fields["format"]) not in (int, float) or not fields["format"] >= 1:
            raise ConfigError(
                f'"format" must be a number with no quotes, such as {CLIENT_CONFIG_FORMAT}, '
                f"and it is {json.dumps(fields['format'])[:40]}"
            )
        if fields["format"] != CLIENT_CONFIG_FORMAT:
            raise ConfigError(
                f"format {fields['format']!r} is not {CLIENT_CONFIG_FORMAT}, which this release "
                "reads. Upgrade distcache."
            )
        address, seed = fields.get("service_address"), fields.get("key_seed")
        limit = fields.get("max_value_bytes", cls.max_value_bytes)
        try:
            IPv4Address(str(address))
        except ValueError:
            raise ConfigError(f"service_address {address!r} is not an IPv4 address") from None
        if not isinstance(seed, str) or not _is_seed(seed):
            raise ConfigError(f"key_seed must be a string of {2 * SEED_BYTES} hex digits")
        if type(limit) is not int or limit < 0:
            raise ConfigError(f"max_value_bytes {limit!r} is not a number of bytes")
        return cls(str(address), seed, limit)

    def to_json(self) -> str:
        return json.dumps({"format": CLIENT_CONFIG_FORMAT, **asdict(self)}, indent=2) + "\n"

    def write(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")


def _is_seed(text: str) -> bool:
    try:
        return len(bytes.fromhex(text)) == SEED_BYTES
    except ValueError:
        return False
