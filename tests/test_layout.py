"""Each floor of the package imports only from the floors below it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxmech

PACKAGE = Path(jaxmech.__file__).parent
FLOORS = [
    "caching checks progress",
    "_numerics data",
    "distributions kernels priors",
    "datasets dlm simulators",
    "gp surrogate",
    "emulator",
    "analysis calibration",
    "plot storage __main__ __init__",
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names.split()}

SHELLS_AND_PLANS = [
    "checks progress _numerics/compiling _numerics/meshes storage/files dlm/model",
    "data/arrays data/inputs data/observations data/sensors simulators/simulate simulators/ode",
    "emulator/fit emulator/emulator emulator/predictor emulator/joined surrogate/matching "
    "surrogate/quantities",
    "emulator/planning/runs emulator/planning/updating",
    "calibration/calibrate calibration/experiment calibration/plan calibration/results/posterior",
    "analysis/chunks analysis/history analysis/refinement",
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            assert not name.startswith(("jax._src", "equinox.internal")), f"{path} imports {name}"
            root, part, *_ = [*name.split("."), "__init__"]
            if root == "jaxmech":
                yield part if part in FLOOR_OF else "__init__"


def test_no_floor_imports_from_a_higher_one():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        higher = {part for part in imported_parts(path) if FLOOR_OF[part] > FLOOR_OF[own]}
        assert not higher, f"{path} imports {higher}"


def test_only_shells_and_plans_ask_whether_they_are_traced():
    asking = {
        path.relative_to(PACKAGE).with_suffix("").as_posix(): len(lines)
        for path in PACKAGE.rglob("*.py")
        if (lines := re.findall(r".*(?:is_traced|holds_tracer|Tracer).*", path.read_text()))
    }
    assert set(asking) <= set(" ".join(SHELLS_AND_PLANS).split())
    assert sum(asking.values()) <= 40


def test_the_core_knows_no_kernels_or_inputs():
    used = {part for path in (PACKAGE / "dlm").glob("*.py") for part in imported_parts(path)}
    assert used <= {"_numerics", "checks", "data", "distributions", "dlm"}


def test_importing_changes_no_setting_starts_no_backend_and_needs_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxmech;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'arviz', 'xarray', 'pandas', 'scipy.stats'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)
