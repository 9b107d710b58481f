"""Rate limits that are set on a running switch through a file."""

import json
import logging
from dataclasses import asdict
from pathlib import Path

from distcache_softswitch.device import Device, Policing
from distcache_softswitch.errors import InvalidArgumentError

log = logging.getLogger("distcache_softswitch")

FORMAT = 1


class PolicerFile:
    """One process calls `write`. The switch calls `follow`, and echoes what is in force."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._echo = path.with_name(f"{path.name}.applied")
        self._seen = ""

    def write(self, policing: Policing) -> None:
        draft = self._path.with_name(f"{self._path.name}.new")
        draft.write_text(json.dumps({"format": FORMAT, **asdict(policing)}))
        draft.replace(self._path)

    def is_applied(self) -> bool:
        return _read(self._path) == _read(self._echo)

    def follow(self, device: Device) -> None:
        """A file that is missing or cannot be used leaves the limits as they are."""
        text = _read(self._path)
        if not text or text == self._seen:
            return
        self._seen = text
        try:
            found = json.loads(text)
            if found["format"] != FORMAT:
                raise ValueError(f"its format is not {FORMAT}")
            departures = {int(port): rate for port, rate in found["departures_per_s"].items()}
            pattern = found["value"], found["mask"]
            rates = found["arrivals_per_s"], departures
            device.police(Policing(*pattern, *rates, found.get("weight_at")))
        except (ValueError, LookupError, TypeError, AttributeError, InvalidArgumentError) as error:
            log.error("%s is not applied: %s: %s", self._path, type(error).__name__, error)
        else:
            self._echo.write_text(text)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except FileNotFoundError:
        return ""
