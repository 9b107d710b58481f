"""The root of every exception that DistCache raises on purpose."""


class Error(Exception):
    """A failure whose message names the thing, the cause and, where there is one, the next step."""


class ConfigError(Error):
    """A fabric file, client configuration or state file cannot be used."""


class WireError(Error):
    """A datagram or stream frame is malformed."""
