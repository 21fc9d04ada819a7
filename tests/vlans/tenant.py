"""Watches a guest's eth0 until SIGTERM, and prints how many frames came from its tenant and from others.

Usage: tenant.py NUMBER

The fifth byte of a guest's MAC is the number of its tenant.
"""

import json
import signal
import socket
import sys

ALL_TYPES = 3

counts = {"own": 0, "foreign": 0}
signal.signal(signal.SIGTERM, lambda *_: sys.exit(print(json.dumps(counts))))
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
tap.bind(("eth0", ALL_TYPES))
while True:
    frame, (_, _, kind, *_) = tap.recvfrom(14)
    if kind != socket.PACKET_OUTGOING:
        counts["own" if frame[10] == int(sys.argv[1]) else "foreign"] += 1
