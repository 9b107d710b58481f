"""The DistCache client. The names exported here are its whole public surface."""

from distcache._async_client import AsyncClient
from distcache._client import Client
from distcache._errors import DataError, OutcomeUnknown, ResponseError, Unavailable
from distcache_core.errors import ConfigError, Error

__all__ = [
    "AsyncClient",
    "Client",
    "ConfigError",
    "DataError",
    "Error",
    "OutcomeUnknown",
    "ResponseError",
    "Unavailable",
]
