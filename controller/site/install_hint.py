"""How a message tells the user to install an optional library."""

import shlex
import sys


def pip_command(*requirements: str) -> str:
    """Names this Python, because a bare `pip` may belong to another environment."""
    return shlex.join([sys.executable, "-m", "pip", "install", *requirements])
