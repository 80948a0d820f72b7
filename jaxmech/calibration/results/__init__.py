"""The draws, and what is said of them."""
