"""Writes one large TCP frame to a TAP device, as a guest with TSO does.

Usage: large_frames.py TAP KIND

The frame has 30,500 bytes of payload in segments of 1,000, and its checksum is unfinished.
"""

import fcntl
import os
import socket
import struct
import sys
import time

PAYLOAD = bytes(at * 7 % 251 for at in range(30_500))
SEGMENT = 1000
TUNSETIFF, TAP_WITH_HEADER = 0x400454CA, 0x5002
ACK_PSH, CWR = 0x18, 0x80
GSO_TCPV4, GSO_TCPV6, GSO_ECN = 1, 4, 0x80


def fold(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    return (total - 1) % 0xFFFF + 1


def addresses(family, *texts):
    return b"".join(socket.inet_pton(family, text) for text in texts)


OUTER = addresses(socket.AF_INET, "198.18.0.1", "198.18.0.2")
INNER = addresses(socket.AF_INET, "198.19.0.1", "198.19.0.2")
SIX = addresses(socket.AF_INET6, "fd00::1", "fd00::2")


def ethernet(ether_type, packet):
    return bytes.fromhex("020000000002020000000001") + struct.pack("!H", ether_type) + packet


def ipv4(ends, protocol, payload):
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(payload), 7, 0x4000, 64, protocol)
    return head + struct.pack("!H", 0xFFFF - fold(head + ends)) + ends + payload


def tcp(ends, flags):
    pseudo = fold(ends + struct.pack("!HH", 6, 20 + len(PAYLOAD)))
    return struct.pack("!HHIIBBHHH", 1000, 2000, 5000, 1, 0x50, flags, 9999, pseudo, 0) + PAYLOAD


def frame(kind):
    inner = ipv4(INNER, 6, tcp(INNER, ACK_PSH | (CWR if "ecn" in kind else 0)))
    if kind == "ipv6":
        segment = tcp(SIX, ACK_PSH)
        return ethernet(0x86DD, struct.pack("!IHBB", 6 << 28, len(segment), 6, 64) + SIX + segment)
    if kind == "vlan":
        return ethernet(0x8100, struct.pack("!HH", 42, 0x0800) + inner)
    if kind == "mpls":
        return ethernet(0x8847, struct.pack("!II", 100 << 12 | 64, 200 << 12 | 0x100 | 64) + inner)
    if kind == "gre":
        return ethernet(0x0800, ipv4(OUTER, 47, struct.pack("!HHI", 0x8000, 0x0800, 0) + inner))
    if kind == "vxlan":
        carried = struct.pack("!II", 0x08 << 24, 7 << 8) + ethernet(0x0800, inner)
        udp = struct.pack("!HHHH", 50000, 4789, 8 + len(carried), 1)
        return ethernet(0x0800, ipv4(OUTER, 17, udp + carried))
    return ethernet(0x0800, inner)


def main(name, kind):
    large = frame(kind)
    headers = len(large) - len(PAYLOAD)
    gso = (GSO_TCPV6 if kind == "ipv6" else GSO_TCPV4) | (GSO_ECN if kind == "classic-ecn" else 0)
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITH_HEADER))
    os.write(tap, struct.pack("=BBHHHH", 1, gso, headers, SEGMENT, headers - 20, 16) + large)
    time.sleep(0.05)


main(*sys.argv[1:])
