from peersim.plugins import (
    UserFunction,  # noqa: F401  # MOVED
    choose,  # noqa: F401  # MOVED
    describe_error,  # noqa: F401  # MOVED
    printable,  # noqa: F401  # MOVED
    registered,  # noqa: F401  # MOVED
)
