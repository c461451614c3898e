"""`recover`, the method that goes beyond the paper. docs/recover.md describes its stages."""

from pulsebook.recovery.blind._recover import recover

__all__ = ["recover"]
