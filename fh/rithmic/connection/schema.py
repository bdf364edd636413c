"""The message classes, as `pb.NAME`. They live in a pool of their own, so another client's cannot clash with them.

After editing a .proto file, run this in its folder:
    python -m grpc_tools.protoc -I. -oschema.binpb *.proto
"""

from importlib.resources import files
from types import SimpleNamespace
from typing import Any, TypeAlias

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

Message: TypeAlias = Any  # the classes are made at run time

SECOND = 1_000_000_000  # in our times. The wire counts whole seconds, and their fraction apart


def _load() -> SimpleNamespace:
    compiled = descriptor_pb2.FileDescriptorSet.FromString(
        (files("fh.rithmic.connection") / "proto/schema.binpb").read_bytes()
    )
    pool = descriptor_pool.DescriptorPool()
    names: dict[str, Any] = {}
    for source in compiled.file:
        file = pool.AddSerializedFile(source.SerializeToString())
        names |= {name: message_factory.GetMessageClass(kind) for name, kind in file.message_types_by_name.items()}
        names |= {value.name: value.number for enum in file.enum_types_by_name.values() for value in enum.values}
    return SimpleNamespace(**names)


pb = _load()
TEMPLATES: dict[int, Any] = {
    kind().template_id: kind for kind in vars(pb).values() if isinstance(kind, type) and kind is not pb.Envelope
}


def sizes_of(message: Message, field: str) -> list[int]:
    """Newer servers send sizes in a 64-bit twin of their field."""
    return getattr(message, f"{field}_64")[:] or getattr(message, field)[:]


def vendor_time(message: Message) -> int:
    """When Rithmic received the update."""
    return message.ssboe * SECOND + message.usecs * 1000


def exchange_time(message: Message) -> int:
    """Each of the two fractions is the whole fraction."""
    return message.source_ssboe * SECOND + (message.source_nsecs or message.source_usecs * 1000)
