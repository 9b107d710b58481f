"""Makes keys hot."""

from support.lab import eventually


def layers_answering(client, key, expected, reads=24):
    before = client.stats()
    assert client.mget([key] * reads) == [expected] * reads
    return {name for name, count in client.stats().items() if count > before[name]}


def heat(client, key, expected):
    """Reads the key until the switches answer every read."""
    eventually(lambda: "server_replies" not in layers_answering(client, key, expected))
