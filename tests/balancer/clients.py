"""Keeps connections to server.py busy, and opens short ones beside them, until SIGTERM.

Usage: clients.py LONG_CONNECTIONS ADDRESS...

A connection is broken if it is reset, or another server answers it. It counts as established once
it has had three answers. The counts are printed as JSON.
"""

import asyncio
import collections
import itertools
import json
import os
import random
import signal
import sys
import time

PERIOD = 2
NEW_A_SECOND = 50
# The longest that a connection may go without an answer, and the longest that the clients run.
PATIENCE = 40
LONGEST_RUN = 600 + int(os.environ.get("CONCISE_SOAK_SECONDS", "0"))

counts = collections.Counter(broken_established=0, broken_opening=0)
servers = collections.Counter()


async def converse(address, rounds, stop, on_open):
    answers = []
    opened = time.time()
    port = None
    try:
        reader, writer = await asyncio.wait_for(asyncio.open_connection(address, 80), PATIENCE)
        port = writer.get_extra_info("sockname")[1]
        on_open()
        for _ in rounds:
            is_last = stop.is_set()
            writer.write(b"?")
            async with asyncio.timeout(PATIENCE):
                answers.append(await reader.readexactly(1))
            if answers[-1] != answers[0]:
                raise ConnectionError("another server answers")
            if is_last:
                break
            await asyncio.sleep(PERIOD)
        writer.close()
        counts["finished_ipv6" if ":" in address else "finished_ipv4"] += 1
        servers[answers[0].decode()] += 1
    except (OSError, EOFError) as error:
        kind = "broken_established" if len(answers) >= 3 else "broken_opening"
        counts[kind] += 1
        print(
            f"{kind}: port {port} to {address}, from {opened:.3f} to {time.time():.3f},",
            f"{len(answers)} answers from {answers[:1]}: {error!r}",
            file=sys.stderr,
            flush=True,
        )


async def main(long_connections, addresses):
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.call_later(LONGEST_RUN, stop.set)
    opening = asyncio.Semaphore(20)
    async with asyncio.TaskGroup() as tasks:
        for address in itertools.islice(itertools.cycle(addresses), long_connections):
            await asyncio.wait_for(opening.acquire(), PATIENCE)
            tasks.create_task(converse(address, itertools.count(), stop, opening.release))
        await asyncio.sleep(PERIOD)
        print("connected", file=sys.stderr, flush=True)
        while not stop.is_set():
            rounds = range(random.randint(1, 6))
            tasks.create_task(converse(random.choice(addresses), rounds, stop, lambda: None))
            await asyncio.sleep(1 / NEW_A_SECOND)
    print(json.dumps({**counts, "servers": servers}))


asyncio.run(main(int(sys.argv[1]), sys.argv[2:]))
