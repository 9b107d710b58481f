import pytest

from distcache_cli.redaction import Redactor


@pytest.mark.parametrize(
    "text",
    [
        "-----BEGIN OPENSSH PRIVATE KEY-----\nHUSH\n-----END OPENSSH PRIVATE KEY-----",
        "a log that ends in a key\n-----BEGIN PRIVATE KEY-----\nHUSH",
        "HUSH\n-----END EC PRIVATE KEY-----\na log that began in one",
        f"shim[7]: {'HUSH+x/9' * 8}\nshim[7]: {'x9HUSH/+' * 8}\n",
        "rediss://:HU@SH-HUSH@store:6379",
        "password: two words HUSH",
        'Settings(password="a \\" HUSH", port=1)',
        '{"store_password": "HUSH"}',
        "REDISCLI_AUTH=HUSH redis-cli",
        "masterauth HUSH",
        "sent [b'AUTH', b'user', b'HUSH']",
        "key_seed: HUSH",
    ],
)
def test_marked_secret_is_removed(text):
    assert "HUSH" not in Redactor([]).text(text)


def test_what_is_no_secret_stays():
    text = "password_file: /etc/redis.password\nhttp://10.0.0.1:9393/metrics\nfirst_token 7"
    assert Redactor([]).text(text) == text
