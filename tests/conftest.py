import signal
from collections import Counter

LONG_FILES = ("tests/deploy/test_rollout.py", "tests/packaging/")

# A shell starts a background job with these ignored, which the commands under test would inherit.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
for number in (signal.SIGQUIT, signal.SIGHUP):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


def pytest_collection_modifyitems(items):
    """Long files first, so that no worker is left to end the run alone."""
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (not item.nodeid.startswith(LONG_FILES), -sizes[item.path]))
