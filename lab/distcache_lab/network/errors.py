from distcache_core.errors import Error


class LabError(Error):
    """A lab cannot be built, found or changed as asked."""


class NoLabError(LabError):
    """No lab of that name is up."""
