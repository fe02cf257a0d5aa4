"""The failures that users meet. Each message names the cause and what to do."""


class LensblendError(Exception):
    """The base of every error that lensblend raises on purpose."""


class InputError(LensblendError, ValueError):
    """Bad input or settings. The command exits with status 2."""


class StageError(LensblendError, RuntimeError):
    """A stage could not do its job. The command exits with status 1."""


class FrameError(LensblendError, ValueError):
    """One frame is of no use. It is set aside with this reason, and the run goes on."""
