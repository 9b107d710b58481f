"""What a call can raise."""

from distcache_core.errors import Error


class DataError(Error):
    """An argument cannot be sent. Nothing was."""

    __module__ = "distcache"


class ResponseError(Error):
    """The shim or its store refused the call. Nothing was changed."""

    __module__ = "distcache"


class Unavailable(Error):
    """No answer came in time. Nothing was changed, nor will be."""

    __module__ = "distcache"


class OutcomeUnknown(Error):
    """A write was sent and not confirmed. It takes effect once, now or later, or never."""

    __module__ = "distcache"
