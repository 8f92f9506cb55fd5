"""A serial cable made of two pseudo-terminals, for a machine that has no real one."""

import asyncio
import os
import tty
from contextlib import suppress


class Cable:
    def __init__(self) -> None:
        # The far sides stay open here, so that either user may close its port and come back.
        (left, left_port), (right, right_port) = os.openpty(), os.openpty()
        self._descriptors = left, right, left_port, right_port
        self.ends = os.ttyname(left_port), os.ttyname(right_port)
        for port in (left_port, right_port):
            tty.setraw(port)
        for source, sink in ((left, right), (right, left)):
            os.set_blocking(source, False)
            asyncio.get_running_loop().add_reader(source, self._carry, source, sink)

    @staticmethod
    def _carry(source: int, sink: int) -> None:
        with suppress(BlockingIOError):  # what nobody listens to is lost, as on a wire
            os.write(sink, os.read(source, 4096))

    def close(self) -> None:
        for descriptor in self._descriptors:
            asyncio.get_running_loop().remove_reader(descriptor)
            os.close(descriptor)
