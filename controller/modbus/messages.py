"""The requests that Stillwell sends, and what their replies must say.

Registers are packed as whole arrays. pymodbus's own classes take them one at a time, and print each reply
for a log that is off, which is a tenth of a large site's cycle.
"""

import struct

import numpy as np
from pymodbus.pdu import ModbusPDU, bit_message, register_message

from controller.arrays import Words
from controller.site.model import Device
from controller.site.points import Address

_READS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}


class _HoldingReply(register_message.ReadHoldingRegistersResponse):
    payload = b""

    def x_decode(self, data: bytes) -> None:
        self.payload = data[1 : 1 + data[0]]

    def __str__(self) -> str:
        return "registers"


class _InputReply(_HoldingReply):
    function_code = 4


class _WriteRegisters(register_message.WriteMultipleRegistersRequest):
    payload = b""

    def x_encode(self) -> bytes:
        return struct.pack(">HHB", self.address, self.count, len(self.payload)) + self.payload


REPLIES = (_HoldingReply, _InputReply)


def read_request(device: Device, address: Address, count: int) -> ModbusPDU:
    return _READS[address.table](dev_id=device.unit_id, address=address.number, count=count)


def values_in(reply: ModbusPDU, count: int) -> Words:
    """Raises ValueError unless the reply has the length that was asked for."""
    if isinstance(reply, _HoldingReply):
        if len(reply.payload) != 2 * count:
            raise ValueError(f"asked for {count} values and got {len(reply.payload) / 2:g}")
        return np.frombuffer(reply.payload, ">u2")
    if len(reply.bits) != -(-count // 8) * 8:
        raise ValueError(f"asked for {count} values and got {len(reply.bits)}")
    return np.array(reply.bits[:count], dtype=np.uint16)


def write_request(device: Device, address: Address, words: Words) -> ModbusPDU:
    unit, number = device.unit_id, address.number
    if address.table == "coil":
        return bit_message.WriteSingleCoilRequest(dev_id=unit, address=number, bits=[bool(words[0])])
    if device.write_function == 6:
        return register_message.WriteSingleRegisterRequest(
            dev_id=unit, address=number, registers=words.tolist()
        )
    request = _WriteRegisters(dev_id=unit, address=number, count=len(words))
    request.payload = words.astype(">u2").tobytes()
    return request


def confirms(reply: ModbusPDU, request: ModbusPDU) -> bool:
    if isinstance(request, _WriteRegisters):
        return (reply.address, reply.count) == (request.address, request.count)
    return (reply.address, reply.bits[:1], reply.registers) == (
        request.address,
        request.bits,
        request.registers,
    )
