"""A client that keeps one connection to a controller's HTTP API."""

import http.client
import json
import socket
from pathlib import Path

from .lab import Json


class Api:
    def __init__(self, path: Path) -> None:
        self.connection = http.client.HTTPConnection("localhost")
        self.connection.sock = socket.socket(socket.AF_UNIX)
        self.connection.sock.connect(str(path))

    def get(self, path: str) -> Json:
        self.connection.request("GET", f"/v1/{path}")
        answer: Json = json.load(self.connection.getresponse())
        return answer

    def put(self, path: str, body: Json | None = None) -> Json:
        """Makes a change, which some switch must apply."""
        self.connection.request("PUT", f"/v1/{path}", json.dumps(body) if body else None)
        outcome: Json = json.load(self.connection.getresponse())
        if not outcome.get("applied"):
            raise RuntimeError(outcome)
        return outcome

    def set_member(self, pool: str, member: str, hop: str, weight: int = 1) -> Json:
        return self.put(f"pools/{pool}/members/{member}", {"hop": hop, "weight": weight})

    def set_route(self, name: str, action: str) -> tuple[Json, str]:
        """Returns the outcome of the change, and its `Server-Timing` header."""
        self.connection.request("PUT", f"/v1/routes/{name}", json.dumps({"action": action}))
        response = self.connection.getresponse()
        return json.load(response), response.headers["server-timing"]
