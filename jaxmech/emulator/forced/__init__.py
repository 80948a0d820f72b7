"""Emulators of simulators that a series drives, which predict under series that were never run."""
