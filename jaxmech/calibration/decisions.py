"""What planning decided for a calibration. All of it is static, and none of it is an array."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Policy:
    """The thresholds that decide. A value is one time at one location that is ever observed."""

    many: int = 2_000  # values, beyond which rho and the noise move given the error's patterns
    large: int = 20_000  # values, beyond which running counts for more than compiling
    most_imputed: float | int = 0.2  # of the values; with more, the chains would mix slowly
    most_imputed_at_a_site: float | int = 0.4
    fewest_sites_to_impute: int = 8
    most_factored_for_each_rho: int = 128  # sites, beyond which one basis serves every rho
    most_factored: int = 1024  # sites, beyond which that basis is made in patches
    patch: int = 100  # sites
    least_bend: float | int = 4.0  # nats lost by a straight step, from which steps follow a ridge


@dataclasses.dataclass(frozen=True)
class Solver:
    """How the bias is integrated out. With no field set, by scalar filters in U's eigenbasis.

    `patches` holds the sites of each patch of each group, if one basis serves every rho. So many
    `leading` vectors of each patch keep their joint law.
    """

    dense: bool = False
    imputes: bool = False
    patches: tuple[tuple[tuple[int, ...], ...], ...] = ()
    leading: int = 0

    @property
    def is_patched(self) -> bool:
        return any(len(group) > 1 for group in self.patches)

    def __repr__(self) -> str:
        if self.dense:
            return "a dense Kalman filter, which takes any gaps and any noise"
        basis = "the eigenbasis of its correlation"
        if self.patches:
            basis = "one basis for every rho, as the sites are many"
            basis += f", made in {sum(map(len, self.patches))} patches" * self.is_patched
        return f"scalar filters in {basis}" + "; its few gaps are imputed" * self.imputes


@dataclasses.dataclass(frozen=True, repr=False)
class ExperimentPlan:
    """The decisions for one experiment. The defaults need no values."""

    setting: str  # the shapes and the kinds of model that it was made for
    used: tuple[int, ...] | None = None  # the columns of a grid that are ever observed
    cells: tuple[int, ...] | None = None  # the simulated one at each place, if none lies between
    held: tuple[tuple[str, float], ...] = ()  # inputs that were constant in the emulator's runs
    learns_noise: bool = True
    even_error_bars: bool = False
    solver: Solver | None = None  # None if there is no bias

    def __repr__(self) -> str:
        lines = [self.setting]
        if self.used is not None:
            lines.append(f"columns: {len(self.used):,} are modelled; no other may be observed")
        lines += [f"{name}: held at {value:g}, as in every run" for name, value in self.held]
        noise = "learnt where there is no error bar" if self.learns_noise else "known everywhere"
        lines.append(f"noise: {noise}" + ", and even at each time" * self.even_error_bars)
        lines += [f"bias: {self.solver}"] * (self.solver is not None)
        return "\n    ".join(lines)


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `calibrate` decided from the values. Given it, a compiled call does the same."""

    experiments: tuple[ExperimentPlan, ...]
    policy: Policy

    def __repr__(self) -> str:
        return "\n  ".join(map(str, ["Plan of a calibration", *self.experiments, self.policy]))
