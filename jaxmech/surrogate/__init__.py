"""The interface of an emulator, and what it hands back: predictions and scores."""
