"""Serves TCP port 80 on both IP versions, under the one-letter name that it is given.

Each `?` is answered with that name. An HTTP request gets the name too, a million times for /big.
"""

import asyncio
import socket
import sys

NAME = sys.argv[1].encode()


class Server(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        if data.startswith(b"?"):
            self.transport.write(NAME * len(data))
            return
        body = NAME * (1_000_000 if data.startswith(b"GET /big") else 1)
        self.transport.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body) + body)
        self.transport.close()


async def main():
    listener = socket.create_server(("::", 80), family=socket.AF_INET6, dualstack_ipv6=True)
    server = await asyncio.get_running_loop().create_server(Server, sock=listener, backlog=4096)
    print("serving", file=sys.stderr, flush=True)
    await server.serve_forever()


asyncio.run(main())
