"""The ``pulsebook`` command: it parses, calls the library and prints."""

import io
import os
import sys
from collections.abc import Sequence

from pulsebook import PulseModel, bounds
from pulsebook.cli._lab import lab
from pulsebook.cli._options import in_flags, parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in ``sys.argv``, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may have no Φ
        sys.stdout.reconfigure(errors="backslashreplace")
    options, for_jupyter = parse(sys.argv[1:] if argv is None else argv)
    try:
        if options.command == "lab":
            return lab(options.folder, for_jupyter, launch=not options.copy_only)
        if options.command == "bound":
            size = options.pulse_size
            model = PulseModel(options.length, options.spikes, size, separation=options.separation)
            print(bounds.compare(model, options.distortion, options.t, options.constant))
        else:
            # Only this command needs astropy and Matplotlib, which take a while to load.
            from pulsebook.cli._recover import recover

            recover(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, OverflowError, MemoryError) as error:
        print(f"pulsebook: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pulsebook: interrupted", file=sys.stderr)
        return 130
    return 0


def _one_line(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller size or fewer measurements"
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {str(error.filename)!r}"
    return in_flags(" ".join(str(error).split()))
