"""The local address on which a daemon listens."""

import socket
from ipaddress import ip_address

from distcache_core.errors import ConfigError
from distcache_core.fabric import Endpoint

# Debian's /etc/hosts gives the machine's own name this address, which no other machine reaches.
_OWN_NAME_ADDRESS = "127.0.1.1"


def listen_endpoint(endpoint: Endpoint) -> Endpoint:
    """The endpoint with its host as an address to bind."""
    try:
        ip_address(endpoint.host)
    except ValueError:
        pass
    else:
        return endpoint
    try:
        found = socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ConfigError(f'cannot listen on "{endpoint.host}": {error}') from None
    address = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
    return Endpoint("0.0.0.0" if address == _OWN_NAME_ADDRESS else address, endpoint.port)
