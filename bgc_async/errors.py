"""Errors that say whose fault it is. Each carries the exit code of the command line."""


class BgcError(Exception):
    """A failure with a message that names the cause and, where there is one, the fix.

    The package's other errors derive from it.

    Examples:
        >>> try:
        ...     bgc_async.train(workers=2, tolerate=2)
        ... except bgc_async.BgcError as error:
        ...     print(type(error).__name__, error.exit_code)
        InputError 2
    """

    exit_code = 1
    """The exit code of a command that fails with this error."""
    # Whether its message names Python's keywords already, and no longer the command's flags.
    is_reworded = False


class InputError(BgcError, ValueError):
    """The caller's options or files cannot be used."""

    exit_code = 2


class UnportableError(InputError):
    """The model needs something for which no two CPUs are sure to give the same bits."""

    def __init__(self, what: object, fix: str = "Use other operators, in float32") -> None:
        super().__init__(
            f"--portable does not cover {what}. {fix}, or train without --portable on like "
            "machines. No worker is accused."
        )


class DeviceError(InputError):
    """This machine lacks the kind of device on which a run computes."""


class DeviceMemoryError(BgcError):
    """The device ran out of memory. The process that met it computes nothing more."""


class PluginError(BgcError):
    """An adversary or a model of the user's raised an exception while it ran."""


class DivergedError(BgcError):
    """Training left the range of the arithmetic. No worker is at fault."""


class TooManyFaultsError(BgcError):
    """More workers are faulty than the run tolerates, so nothing can be promised."""

    exit_code = 3
