"""What an emulator hands back: predictions, scores and its printed form."""
