"""Monte Carlo experiments: how well does a method do, and with how few measurements?

- `sweep` gives error curves and phase diagrams, as a `Sweep`; `load` reads a stored one.
- `measurements_needed` searches for the M at which a method starts to succeed.
- `Case` says which signals to try, and `told_pulse` marks a method as an oracle.
"""

from pulsebook.experiments._case import Case
from pulsebook.experiments._methods import told_pulse
from pulsebook.experiments._needed import Needed, measurements_needed
from pulsebook.experiments._results import Failure, Summary, Sweep
from pulsebook.experiments._run import sweep
from pulsebook.experiments._store import load

__all__ = [
    "Case",
    "Failure",
    "Needed",
    "Summary",
    "Sweep",
    "load",
    "measurements_needed",
    "sweep",
    "told_pulse",
]
