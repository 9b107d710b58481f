"""Fetches the daemons' metrics, as Prometheus would."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException

from distcache_cli.fleet import CALL_TIMEOUT_S, CALLS_AT_ONCE, monitored
from distcache_core.errors import Error
from distcache_core.fabric import Endpoint, Fabric

MAX_PAGE_BYTES = 4 << 20


def scrape(fabric: Fabric) -> dict[str, str | Error]:
    """Each node's page of metrics."""
    endpoints = {name: endpoint for name, (_, endpoint) in monitored(fabric).items()}
    with ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
        return dict(zip(endpoints, pool.map(_page, endpoints.values()), strict=True))


def _page(endpoint: Endpoint) -> str | Error:
    try:
        with closing(HTTPConnection(endpoint.host, endpoint.port, CALL_TIMEOUT_S)) as link:
            link.request("GET", "/metrics")
            reply = link.getresponse()
            if reply.status != 200:
                return Error(f"http://{endpoint}/metrics has status {reply.status}")
            return reply.read(MAX_PAGE_BYTES).decode(errors="replace")
    except (OSError, HTTPException) as error:
        return Error(f"http://{endpoint}/metrics: {getattr(error, 'strerror', None) or error}")
