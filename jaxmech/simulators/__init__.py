"""Built-in simulators, a wrapper for your own ODE, and `simulate`, which runs any of them."""

from jaxmech.simulators.base import Simulator
from jaxmech.simulators.lotka_volterra import LotkaVolterra
from jaxmech.simulators.network import NetworkSpread
from jaxmech.simulators.ode import ODE
from jaxmech.simulators.simulate import simulate
from jaxmech.simulators.sir import SIRDiffusion

__all__ = ["ODE", "LotkaVolterra", "NetworkSpread", "SIRDiffusion", "Simulator", "simulate"]
