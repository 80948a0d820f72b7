"""Sizing the chunks in which the analyses work."""

_CHUNK_NUMBERS = 2**23  # 64 MB of float64


def chunk_rows(numbers_per_row: int, most: int) -> int:
    """How many rows to work on at once in bounded memory: a power of two, up to `most`."""
    rows = min(max(_CHUNK_NUMBERS // numbers_per_row, 1), most)
    return 1 << (rows.bit_length() - 1)
