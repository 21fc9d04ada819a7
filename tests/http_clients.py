"""Opens HTTP connections to an address, runs a command, and uses those and new connections again.

Prints how many connections each server answered, by the text of its page.
"""

import json
import subprocess
import sys
from collections import Counter
from http.client import HTTPConnection

address, command = sys.argv[1:]


def connect():
    connections = [HTTPConnection(address, timeout=20) for _ in range(200)]
    for connection in connections:
        connection.connect()
        connection.auto_open = False
        yield connection


def ask(connection):
    connection.request("GET", "/")
    return connection.getresponse().read().decode()


before = {connection: ask(connection) for connection in connect()}
subprocess.run(command, shell=True, check=True)
counts = {"before": before.values(), "after": map(ask, before), "new": map(ask, connect())}
print(json.dumps({when: Counter(pages) for when, pages in counts.items()}))
