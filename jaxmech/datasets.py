"""Field data that ship with the package."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# fmt: off
_HARE = (30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
         40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)
_LYNX = (4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
         8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)
# fmt: on


def lynx_hare() -> Float[Array, "21 2"]:
    """Hare (first column) and lynx pelts, in thousands, for each year from 1900 to 1920.

    From the Hudson's Bay Company's records (Hewitt, 1921). Take logarithms to compare them with
    `LotkaVolterra`.
    """
    return jnp.array([_HARE, _LYNX]).T
