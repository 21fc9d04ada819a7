"""Acts as a guest with UDP fragmentation offload, which sends one datagram through a vhost socket.

Usage: vhost_guest.py SOCKET 4|6 BYTES

The datagram goes from host 1 to port 5001 of host 2. The guest stays until it is killed.
"""

import mmap
import os
import signal
import socket
import struct
import sys

GET_FEATURES, SET_FEATURES, SET_OWNER, SET_MEM_TABLE = 1, 2, 3, 5
SET_VRING_NUM, SET_VRING_ADDR, SET_VRING_BASE, SET_VRING_KICK, SET_VRING_CALL = 8, 9, 10, 12, 13
CSUM, HOST_UFO, VERSION_1 = 1 << 0, 1 << 14, 1 << 32
GSO_UDP = 3
SLOTS, MEMORY, BASE = 8, 2 << 20, 1 << 30
AVAILABLE, USED, RING, BUFFER = 1024, 2048, 4096, 8192


def large_frame(version, size):
    """The frame after its virtio header. Its checksum field has the sum of the pseudo-header."""
    family, prefix = (socket.AF_INET, "198.18.0.") if version == 4 else (socket.AF_INET6, "fd00::")
    ends = socket.inet_pton(family, prefix + "1") + socket.inet_pton(family, prefix + "2")
    length = 8 + size
    pseudo = (sum(struct.unpack(f"!{len(ends) // 2}H", ends)) + 17 + length - 1) % 0xFFFF + 1
    if version == 4:
        ip = struct.pack("!BBHHHBBH", 0x45, 0, 20 + length, 7, 0, 64, 17, 0) + ends
        ip = ip[:10] + struct.pack("!H", -sum(struct.unpack("!10H", ip)) % 0xFFFF) + ip[12:]
    else:
        ip = struct.pack("!IHBB", 6 << 28, length, 17, 64) + ends
    headers = bytes.fromhex("020000000002 020000000001" + ("0800" if version == 4 else "86dd")) + ip
    fragment = 1480 if version == 4 else 1448
    virtio = struct.pack("<BBHHHHH", 1, GSO_UDP, len(headers) + 8, fragment, len(headers), 6, 0)
    udp = struct.pack("!HHHH", 5000, 5001, length, pseudo)
    return virtio + headers + udp + bytes(at * 7 % 251 for at in range(size))


def main(path, version, size):
    control = socket.socket(socket.AF_UNIX)
    control.connect(path)

    def send(request, layout="", *values, passed=()):
        body = struct.pack("<" + layout, *values)
        socket.send_fds(control, [struct.pack("<III", request, 1, len(body)) + body], passed)

    file = os.memfd_create("guest")
    os.ftruncate(file, MEMORY)
    memory = mmap.mmap(file, MEMORY)
    frame = large_frame(version, size)
    memory[BUFFER : BUFFER + len(frame)] = frame
    struct.pack_into("<QIHH", memory, RING, BUFFER, len(frame), 0, 0)

    send(SET_OWNER)
    send(GET_FEATURES)
    (offered,) = struct.unpack("<12xQ", control.recv(20, socket.MSG_WAITALL))
    assert offered & HOST_UFO, "the port does not offer UDP fragmentation"
    send(SET_FEATURES, "Q", CSUM | HOST_UFO | VERSION_1)
    send(SET_MEM_TABLE, "I4xQQQQ", 1, 0, MEMORY, BASE, 0, passed=[file])
    kick = os.eventfd(0)
    for ring in range(2):
        start = BASE + ring * RING
        send(SET_VRING_NUM, "II", ring, SLOTS)
        send(SET_VRING_BASE, "II", ring, 0)
        send(SET_VRING_ADDR, "I4xQQQ8x", ring, start, start + USED, start + AVAILABLE)
        send(SET_VRING_CALL, "Q", ring, passed=[os.eventfd(0)])
        send(SET_VRING_KICK, "Q", ring, passed=[kick])
    struct.pack_into("<HHH", memory, RING + AVAILABLE, 0, 1, 0)
    os.eventfd_write(kick, 1)
    signal.pause()


main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
