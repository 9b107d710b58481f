"""The DistCache client. The names exported here are its whole public surface."""

from distcache._async_client import AsyncClient
from distcache._client import Client
from distcache._errors import DataError, OutcomeUnknown, ResponseError, Unavailable
from distcache._front.cache import FrontCache
from distcache._pipeline import AsyncPipeline, Pipeline
from distcache_core.errors import ConfigError, Error

__all__ = [
    "AsyncClient",
    "AsyncPipeline",
    "Client",
    "ConfigError",
    "DataError",
    "Error",
    "FrontCache",
    "OutcomeUnknown",
    "Pipeline",
    "ResponseError",
    "Unavailable",
]
