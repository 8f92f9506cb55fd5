"""Sparkplug B payloads. The definition has only the fields that Stillwell uses, by the numbers of 3.0."""

import time
from collections.abc import Iterable
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from controller.mqtt.journal import Changes
from controller.mqtt.metric import DataType, Metric, Value

BD_SEQ = Metric("bdSeq", DataType.INT64)
REBIRTH = Metric("Node Control/Rebirth", DataType.BOOLEAN)

_MESSAGES = {
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "Metric[]"), "seq": (3, "uint64")},
    "Metric": {
        "name": (1, "string"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "long_value": (11, "uint64"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "string"),
    },
    "PropertySet": {"keys": (1, "string[]"), "values": (2, "PropertyValue[]")},
    "PropertyValue": {"type": (1, "uint32"), "string_value": (8, "string")},
}
_VALUE_FIELDS = {
    DataType.INT64: "long_value",
    DataType.DOUBLE: "double_value",
    DataType.BOOLEAN: "boolean_value",
    DataType.STRING: "string_value",
}


def _payload_class() -> Any:
    # Under proto2 a zero is sent like any other value, which `seq` and `bdSeq` need.
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for key, (number, written) in fields.items():
            kind, field = written.removesuffix("[]"), message.field.add(name=key, number=number)
            field.label = field.LABEL_OPTIONAL if kind == written else field.LABEL_REPEATED
            if kind in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def _add(payload: Any, metric: Metric, value: Value, milliseconds: int) -> Any:
    # The specification advises against a datatype in NDATA, but Tahu's JavaScript decoder needs it.
    added = payload.metrics.add(name=metric.name, timestamp=milliseconds, datatype=metric.datatype)
    if value is None:
        added.is_null = True
    else:
        if isinstance(value, str):
            value = value.encode(errors="replace").decode()  # a path in a message may not be Unicode
        setattr(added, _VALUE_FIELDS[metric.datatype], value)
    return added


def _now() -> int:
    return time.time_ns() // 1_000_000


def birth(bd_seq: int, current: Changes) -> bytes:
    payload = _Payload(timestamp=_now(), seq=0)
    for metric, value in ((BD_SEQ, bd_seq), (REBIRTH, False), *current.items()):
        added = _add(payload, metric, value, current.milliseconds)
        if metric.unit:
            added.properties.keys.append("engUnit")
            added.properties.values.add(type=DataType.STRING, string_value=metric.unit)
    return bytes(payload.SerializeToString())


def data(seq: int, batches: Iterable[Changes], *, historical: bool) -> bytes:
    payload = _Payload(timestamp=_now(), seq=seq)
    for changes in batches:
        for metric, value in changes.items():
            added = _add(payload, metric, value, changes.milliseconds)
            if historical:
                added.is_historical = True
    return bytes(payload.SerializeToString())


def death(bd_seq: int) -> bytes:
    payload = _Payload(timestamp=_now())
    _add(payload, BD_SEQ, bd_seq, payload.timestamp)
    return bytes(payload.SerializeToString())


def asks_for_rebirth(command: bytes) -> bool:
    try:
        return any(m.name == REBIRTH.name and m.boolean_value for m in _Payload.FromString(command).metrics)
    except (DecodeError, UnicodeDecodeError):
        return False
