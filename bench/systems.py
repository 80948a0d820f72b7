"""Three systems that differ in kind from the paper's, to check that the defaults are general."""

import diffrax
import jax.numpy as jnp
import numpy as np

from jaxmech.priors import LogNormal, Prior, Uniform
from jaxmech.simulators import ODE, Simulator


def _kinetics() -> ODE:
    """Stiff: Robertson's three reactions, stored at 25 times that span seven decades."""

    def rates(t, amounts, x):
        a, b, c = amounts
        decay, recombination, dimerisation = x[0] * a, x[1] * b * c, x[2] * b**2
        return [recombination - decay, decay - recombination - dimerisation, dimerisation]

    return ODE(
        rates,
        start=[1.0, 0.0, 0.0],
        times=np.append(0, np.logspace(-3, 4, 24)),
        observe=lambda t, amounts, x: amounts * jnp.array([1, 1e4, 1]),
        prior=Prior(
            k1=LogNormal(np.log(0.04), 0.7),
            k2=LogNormal(np.log(1e4), 0.7),
            k3=LogNormal(np.log(3e7), 0.7),
        ),
        solver=diffrax.Kvaerno5(),
        rtol=1e-7,
        atol=1e-11,
    )


def _pendulum() -> ODE:
    """Forced, from a start that is an input: the angle and speed of a damped, driven pendulum."""

    def rates(t, state, x):
        (angle, speed), (damping, stiffness, force, frequency, _) = state, x
        return [
            speed,
            force * jnp.cos(frequency * t) - damping * speed - stiffness * jnp.sin(angle),
        ]

    return ODE(
        rates,
        start=lambda x: [x[4], 0.0],
        times=np.linspace(0, 20, 31),
        prior=Prior(
            damping=Uniform(0.3, 0.6),
            stiffness=Uniform(0.8, 1.6),
            force=Uniform(0.2, 0.5),
            frequency=Uniform(0.6, 1.2),
            release=Uniform(-1.5, 1.5),
        ),
    )


def _repressilator() -> ODE:
    """Partly observed: three genes that repress in a ring, with one of six amounts stored."""

    def rates(t, state, x):
        (rna, protein), (transcription, leak, turnover, hill) = state, x
        repression = 1 + jnp.roll(protein, 1) ** hill
        return transcription / repression + leak - rna, turnover * (rna - protein)

    return ODE(
        rates,
        start=(np.array([1.0, 1.0, 1.0]), np.array([5.0, 1.0, 15.0])),
        times=np.arange(31),
        observe=lambda t, state, x: jnp.log(state[1][0]),
        prior=Prior(
            transcription=LogNormal(4, 0.4),
            leak=Uniform(0.05, 0.3),
            turnover=LogNormal(0, 0.3),
            hill=Uniform(1.8, 2.6),
        ),
    )


# Turn float64 on before importing this module, which makes arrays.
SYSTEMS: dict[str, tuple[Simulator, Prior]] = {
    name: (system, system.prior)
    for name, system in [
        ("kinetics", _kinetics()),
        ("pendulum", _pendulum()),
        ("repressilator", _repressilator()),
    ]
}
