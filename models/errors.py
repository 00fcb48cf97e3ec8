"""The root of the error tree."""


class FreshrankError(Exception):
    """An expected failure. Its message names the cause and the remedy."""


class InvalidInputError(FreshrankError, ValueError):
    """An argument, a field or a file that cannot be used."""


class FormatError(FreshrankError):
    """Stored data that this release cannot open."""


class IncompatibleError(FormatError):
    """Stored data that no waiting will make usable, so the service stops."""


class NewerFormatError(IncompatibleError):
    """Data stored by a later release. It is left untouched."""

    def __init__(self, what: object, novelty: str) -> None:
        super().__init__(
            f"{what} has {novelty}, which is newer than this release reads; "
            "upgrade Freshrank. Nothing was changed."
        )


class DamagedError(FormatError):
    """Stored data is missing, or is not what was written."""


class BehindError(FreshrankError):
    """The updater is too far behind to take more changes."""

    def __init__(self) -> None:
        super().__init__("the updater is too far behind; nothing was stored, so retry shortly")
