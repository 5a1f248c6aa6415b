from tests.engine.fixtures import scored, small_parts, study  # noqa: F401
