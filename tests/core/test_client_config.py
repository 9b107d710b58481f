import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_core.client_config import ClientConfig
from distcache_core.errors import ConfigError

FORMAT_1 = {"format": 1, "service_address": "10.0.0.1", "key_seed": "ab" * 16, "max_value_bytes": 9}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_with_fields_of_later_releases(encoding):
    content = json.dumps({**FORMAT_1, "later": True}).encode(encoding)
    assert ClientConfig.parse(content) == ClientConfig("10.0.0.1", "ab" * 16, 9)


@pytest.mark.parametrize(
    ("field", "value"),
    [("format", 2), ("service_address", "cache"), ("key_seed", "ab"), ("max_value_bytes", "9")],
)
def test_wrong_field_is_named(field, value):
    with pytest.raises(ConfigError, match=field):
        ClientConfig.parse(json.dumps({**FORMAT_1, field: value}).encode())


values = st.none() | st.integers() | st.text() | st.lists(st.integers())
changed = st.dictionaries(st.sampled_from(sorted(FORMAT_1)), values)


@settings(derandomize=True, deadline=None)
@given(st.binary() | changed.map(lambda fields: json.dumps(FORMAT_1 | fields).encode()))
def test_any_file_is_read_or_gives_our_error(content):
    with suppress(ConfigError):
        config = ClientConfig.parse(content)
        assert ClientConfig.parse(config.to_json().encode()) == config


@pytest.mark.parametrize("value", ["1", "2", True, None, 0, [1]])
def test_format_that_is_no_version_does_not_advise_an_upgrade(value):
    with pytest.raises(ConfigError, match="must be a number with no quotes"):
        ClientConfig.parse(json.dumps({**FORMAT_1, "format": value}).encode())
