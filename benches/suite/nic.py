"""Gives benches/nic/nic.c its traffic, and reads its counts and samples."""

import ctypes
import mmap
from collections.abc import Iterator
from pathlib import Path

from .jobs import Job, ones_sum
from .lab import Lab

SOURCE = Path(__file__).parents[1] / "nic/nic.c"
PORTS = 8
QUEUES = 2


class Traffic(ctypes.Structure):
    _fields_ = (
        ("headers", ctypes.c_uint8 * 128),
        ("headers_len", ctypes.c_uint32),
        ("frame_len", ctypes.c_uint32),
        ("names", ctypes.c_uint32),
        ("name_at", ctypes.c_uint32),
        ("checksum_at", ctypes.c_uint32),
        ("fixed_sum", ctypes.c_uint32),
        ("has_stations", ctypes.c_uint32),
        ("gap", ctypes.c_uint32),
        ("is_checked", ctypes.c_uint32),
        ("padding", ctypes.c_uint8 * 28),
    )


class Sample(ctypes.Structure):
    _fields_ = (
        ("headers", ctypes.c_uint8 * 128),
        ("frame_len", ctypes.c_uint32),
        ("nanoseconds", ctypes.c_uint32),
    )


class Tally(ctypes.Structure):
    _fields_ = (
        ("frames", ctypes.c_uint64),
        ("bursts", ctypes.c_uint64),
        ("moved", ctypes.c_uint64),
        ("misdelivered", ctypes.c_uint64),
        ("samples", Sample * 64),
        ("padding", ctypes.c_uint8 * 32),
    )


class Shared(ctypes.Structure):
    _fields_ = (
        ("traffic", Traffic),
        ("received", Tally * QUEUES),
        ("sent", Tally * QUEUES * PORTS),
    )


def build(lab: Lab) -> Path:
    library = lab.folder / "nic.so"
    if not library.exists():
        dpdk = lab.run("pkg-config --cflags libdpdk")
        lab.run(f"cc -O2 -D_GNU_SOURCE -shared -fPIC {SOURCE} -o {library} {dpdk} -ldl")
    return library


class Nic:
    """The NIC of one program. `prefix` goes before that program's command line."""

    def __init__(self, lab: Lab, job: Job) -> None:
        path = lab.new_name("nic")
        path.write_bytes(bytes(ctypes.sizeof(Shared)))
        with path.open("r+b") as file:
            self.shared = Shared.from_buffer(mmap.mmap(file.fileno(), 0))
        self.prefix = f"env CONCISE_NIC={path} LD_PRELOAD={build(lab)}"

        traffic = self.shared.traffic
        headers = job.headers()
        traffic.headers[: len(headers)] = headers
        traffic.headers_len = len(headers)
        traffic.frame_len = job.length
        traffic.names = job.names
        traffic.has_stations = job.has_stations
        traffic.name_at, traffic.checksum_at = job.offsets()
        if at := traffic.checksum_at:
            fixed = ones_sum(headers[at - 10 : at] + headers[at + 2 : at + 10])
            traffic.fixed_sum = int.from_bytes(fixed.to_bytes(2), "little")

    def received(self) -> int:
        return sum(int(queue.frames) for queue in self.shared.received)

    def sent(self, counter: str = "frames") -> int:
        return sum(int(getattr(queue, counter)) for port in self.shared.sent for queue in port)

    def take_samples(self) -> Iterator[tuple[int, bytes, int]]:
        """Yields each new sample's port, headers and nanoseconds. The program must be stopped."""
        for port, queues in enumerate(self.shared.sent):
            for sample in (sample for queue in queues for sample in queue.samples):
                if sample.frame_len:
                    yield port, bytes(sample.headers)[: sample.frame_len], sample.nanoseconds
                    sample.frame_len = 0
