"""The emulator's error, as runs that were left out show it."""
