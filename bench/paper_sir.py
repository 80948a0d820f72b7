"""The paper's SIR emulation at 100 x 100: WAIC and D for three covariances, and held-out errors.

Usage: python -m bench.paper_sir
"""

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import jaxmech as jm  # noqa: E402
from bench import reference, report  # noqa: E402

COLUMNS = {
    "inverse-Wishart": jm.dlm.InverseWishart,
    "sigma^2 R": jm.Exponential(),
    # The paper gives no range for R. This is its rule for V, on the grid's diagonal.
    "sigma^2 R, fixed range": jm.Exponential(99 * 2**0.5 / 6),
    "identity": jm.dlm.Known,
}


def figures(data: reference.Split, columns) -> dict[str, float]:
    emulator = jm.fit_published(
        data.x_train,
        data.y_train,
        regressors=jm.Lags(2),
        kernel=jm.Exponential(),
        columns=columns,
        episodes=(40, 100),
    )
    table = jm.compare([emulator], draws=10)
    (waic,), (loss,) = table.waic, table.loss
    step = emulator.forecast_from_known_lags(data.x_test, data.y_test).mean
    return {
        "lppd, sampled (millions)": waic.sampled_lppd / 1e6,
        "lppd, analytic (millions)": waic.lppd / 1e6,
        "p_WAIC (millions)": waic.penalty / 1e6,
        "WAIC (millions)": waic.value / 1e6,
        "its standard error (millions)": waic.standard_error / 1e6,
        "G": loss.G,
        "P": loss.P,
        "D": loss.D,
        "held-out RMSE, one step ahead": np.sqrt(np.mean((step - data.y_test)[:, 1:] ** 2)),
        "held-out RMSE, running free": emulator.score(data.x_test, data.y_test).rmse,
    }


def main() -> None:
    print(report.machine(), end="\n\n")
    data = reference.split("sir100")
    found = [figures(data, columns) for columns in COLUMNS.values()]
    print(report.table(["", *COLUMNS], [[name, *(f[name] for f in found)] for name in found[0]]))


if __name__ == "__main__":
    main()
