"""The command line. Whatever is slow to import is imported by the command that needs it."""

import gc
import logging
import sys

from lensblend.engine.threads import take_over_process
from lensblend.errors import InputError, LensblendError

log = logging.getLogger(__name__)


def main() -> None:
    """Run the `lensblend` command. Any failure becomes one message and an exit status: 2 for bad input, or else 1."""
    take_over_process()
    from lensblend.cli.commands import app
    from lensblend.cli.terminal import Terminal

    Terminal.open()
    try:
        app(prog_name="lensblend")
    except LensblendError as error:
        log.error("%s", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        log.debug("The traceback:", exc_info=True)
        if isinstance(error, OSError):
            log.error("%s. Check the path, its permissions and the space on its disk.", error)
        else:
            log.error("Unexpected %s: %s. Please report it, with what --verbose prints.", type(error).__name__, error)
        sys.exit(1)
    except SystemExit as stop:
        if stop.code == 130:  # typer's status for Ctrl-C
            log.warning("Interrupted. The same command resumes where this one stopped.")
        raise
    finally:
        gc.freeze()  # or Python would walk all the libraries' objects once more as it exits
