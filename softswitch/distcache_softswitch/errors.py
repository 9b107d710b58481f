"""What the software switch raises."""

from distcache_core.errors import Error


class SwitchError(Error):
    """The root of the software switch's errors."""


class P4Error(SwitchError):
    """A program is wrong, or outside the supported subset. The message starts `file:line: `."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(file, line, cause)
        self.file = file
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.cause}"


class EngineError(SwitchError):
    """A tool, library, privilege or interface that the engine needs is missing or failed."""


class InvalidArgumentError(SwitchError):
    """A name is unknown, a value too wide, an index out of range, or the object is constant."""


class NotFoundError(SwitchError):
    """The table has no entry with that key."""


class TableFullError(SwitchError):
    """The table already holds as many entries as its `size`."""
