"""Measures what learning costs an lcore, and how fast OpenFlow clients are served."""

import contextlib
import json
import os
import signal
import struct
import time

from .forwarding import CPU, FRAMES, ROUNDS, SECONDS
from .lab import Json, Lab, ratios, scratch, spread

STATIONS = 1_000_000
FLOWS = 100_000
READY = "forwarding between"


def station(side: int, number: int) -> bytes:
    return bytes([0x06, side]) + (number * 0x9E3779B1 % 2**32).to_bytes(4)


def write_capture(lab: Lab, side: int) -> None:
    """Writes a capture with a frame from each station of one side to a station of the other."""
    record = struct.pack("<4I", 0, 0, 60, 60)
    frames = (
        record + station(1 - side, number * 7 % FRAMES) + station(side, number) + bytes(48)
        for number in range(FRAMES)
    )
    header = struct.pack("<6I", 0xA1B2C3D4, 0x00040002, 0, 0, 65535, 1)
    (lab.folder / f"{side}.pcap").write_bytes(header + b"".join(frames))


def stats(lab: Lab, name: str) -> Json:
    figures: Json = json.loads(lab.run(f"concise stats --json --control {name}.sock"))
    return figures


def turn(lab: Lab, name: str, process: int) -> float:
    """Lets a stopped forwarder run for a while, and returns its Mpps."""
    os.kill(process, signal.SIGCONT)
    time.sleep(0.2)
    before = stats(lab, name)
    time.sleep(SECONDS)
    after = stats(lab, name)
    os.kill(process, signal.SIGSTOP)
    received, sent = (
        sum(after["ports"][port][key] - before["ports"][port][key] for port in "ab")
        for key in ["rx_packets", "tx_packets"]
    )
    flooded = after["drops"]["tx_full"] - before["drops"]["tx_full"]
    if abs(received - sent) > 1000 or flooded or after["table"]["names"] < STATIONS:
        raise RuntimeError(f"{name} is not in a steady state: {before} {after}")
    return float(sent / (after["seconds"] - before["seconds"]) / 1e6)


def learning(lab: Lab) -> Json:
    """Compares forwarding with --learn to forwarding by the same routes as static ones.

    Two ports loop over frames to each other's stations. The rest of the million stations are
    learned on a third port.
    """

    def forward(name: str, source: str) -> str:
        loop = "vdev:net_pcap{0},rx_pcap={0}.pcap,infinite_rx=1".format
        return (
            f"concise forward {source} --control {name}.sock --api {name}-api.sock --lcores {CPU}"
            f" --port a={loop(0)} --port b={loop(1)} --port c=memif:{name}-c.sock"
            f" --mbufs {2 * FRAMES + 16384} --unknown drop"
        )

    for side in [0, 1]:
        write_capture(lab, side)
    with contextlib.ExitStack() as stack:
        learner = stack.enter_context(lab.serve(forward("learn", "--learn"), READY))
        # The extra 1000 names make up for the addresses that are never reported, because a false
        # match already puts them on that port.
        send = (
            f"concise traffic --match eth_src --names {STATIONS - 2 * FRAMES + 1000} --rate 150000"
            " --seconds 600 --port c=memif:learn-c.sock,role=client"
        )
        start = time.monotonic()
        sender = stack.enter_context(lab.serve(send, "sending to"))
        while (names := stats(lab, "learn")["table"]["names"]) < STATIONS:
            if time.monotonic() > start + 40:
                raise RuntimeError(f"only {names} stations were learned")
            time.sleep(0.2)
        taken = time.monotonic() - start
        (lab.folder / "routes.csv").write_text(
            lab.run("concise route --api learn-api.sock list --learned")
        )
        # The sender's link must stay up, or the stations behind it would be flushed.
        for process in [sender, learner]:
            os.kill(process, signal.SIGSTOP)
            stack.callback(os.kill, process, signal.SIGCONT)
        static = stack.enter_context(lab.serve(forward("static", "--routes routes.csv"), READY))
        os.kill(static, signal.SIGSTOP)
        stack.callback(os.kill, static, signal.SIGCONT)
        rounds = [(turn(lab, "learn", learner), turn(lab, "static", static)) for _ in range(ROUNDS)]
    ours, theirs = (list(rates) for rates in zip(*rounds, strict=True))
    return {
        "seconds to learn": round(taken, 1),
        "mpps": spread(ours),
        "of static": ratios(ours, theirs),
    }


def openflow(lab: Lab, state: str, flows: int) -> Json:
    lines = (f"dl_dst={station(0, number).hex(':')},actions=1\n" for number in range(flows))
    (lab.folder / "flows").write_text("".join(lines))
    ofctl = f"ovs-ofctl -O OpenFlow13 {{}} unix:{lab.folder}/of.sock".format
    with lab.serve(f"concise forward --openflow of.sock --port a=null {state}", READY):
        rates = {}
        for verb, line in [
            ("add-flows", ofctl("add-flows") + " flows"),
            ("dump-flows", ofctl("dump-flows")),
        ]:
            start = time.perf_counter()
            lab.run(line)
            rates[verb] = round(flows / (time.perf_counter() - start))
    return rates


def measure() -> Json:
    with scratch() as lab:
        return {
            "learning": learning(lab),
            "flows a second": {
                "in memory": openflow(lab, "", FLOWS),
                "with a state": openflow(lab, "--state state", FLOWS // 10),
            },
        }
