from tests.dlm.quick import unoptimised  # noqa: F401
