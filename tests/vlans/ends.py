"""Packet sockets at the far ends of a switch's links, which see frames as a wire carries them."""

import socket
import struct

SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING, VLAN_VALID = 263, 8, 23, 0x10


def open_end(interface):
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    for option in [PACKET_AUXDATA, PACKET_IGNORE_OUTGOING]:
        end.setsockopt(SOL_PACKET, option, 1)
    end.bind((interface, 3))
    return end


def receive(end):
    """Returns a frame, with the tag that the kernel has moved into its metadata."""
    frame, [(_, _, details)], _, _ = end.recvmsg(2000, 100)
    status, tci, kind = struct.unpack("=I12xHH", details)
    return frame[:12] + struct.pack("!HH", kind, tci) + frame[12:] if status & VLAN_VALID else frame
