"""Plays stations that come and go behind the interfaces far0 to far3, and checks each of their frames.

It runs for the seconds given, or until SIGTERM, and then prints its counts. The switch must learn,
flood ARP, and drop the EtherType 0x88b6.
"""

import json
import random
import select
import signal
import struct
import sys
import time
from collections import Counter

from ends import open_end, receive

# Each port's native VLAN, and all the VLANs that it carries.
MODES = [(40, {40}), (50, {50}), (None, {40, 50}), (40, {40, 50})]
PLAIN, ARP, RULED_OUT = b"\x88\xb5", b"\x08\x06", b"\x88\xb6"

ends = [open_end(f"far{port}") for port in range(len(MODES))]
counts, rng, deadline = Counter(), random.Random(1), time.monotonic() + float(sys.argv[1])
# The copies that must come, and those that may come because the switch may flood.
owed, allowed = set(), set()


def station(port):
    """One of the port's stations. Each is active for some seconds, and never returns."""
    return struct.pack("!BBI", 2, port, int(time.monotonic() * 10) - rng.randrange(30))


def send():
    source, target = rng.sample(range(len(MODES)), 2)
    vlan, kind = rng.choice([40, 50, 40, 50, 10]), rng.choice([PLAIN] * 8 + [ARP, RULED_OUT])
    flooded = {port for port, (_, vlans) in enumerate(MODES) if vlan in vlans} - {source}
    is_broadcast = rng.random() < 0.1
    macs = (b"\xff" * 6 if is_broadcast else station(target)) + station(source)
    rest = kind + rng.randbytes(rng.choice([46, 300, 1500]))

    def on(port):
        return macs + (b"" if vlan == MODES[port][0] else struct.pack("!HH", 0x8100, vlan)) + rest

    ends[source].send(on(source))
    counts["sent"] += 1
    if vlan not in MODES[source][1]:
        counts["barred"] += 1
    elif kind == RULED_OUT:
        counts["ruled_out"] += 1
    else:
        must = flooded if is_broadcast or kind == ARP or target not in flooded else {target}
        owed.update((port, on(port)) for port in must)
        allowed.update((port, on(port)) for port in flooded)


def drain(patience):
    ready = select.select(ends, [], [], patience)[0]
    for end in ready:
        copy = ends.index(end), receive(end)
        assert copy in allowed, f"port {copy[0]} must not get {copy[1][:22].hex()}"
        allowed.remove(copy)
        owed.discard(copy)
        counts["received"] += 1
    return ready


def stop(*_):
    global deadline
    deadline = 0


signal.signal(signal.SIGTERM, stop)
stale = set()
while time.monotonic() < deadline:
    # A copy that has not come within a thousand frames was not sent.
    if counts["sent"] % 1000 == 0:
        allowed -= stale
        stale = set(allowed)
    for _ in range(20):
        send()
    while owed:
        assert drain(30), f"lost: {[(port, frame[:22].hex()) for port, frame in owed]}"
    while drain(0.005):
        pass
while drain(1):
    pass
print(json.dumps(counts))
