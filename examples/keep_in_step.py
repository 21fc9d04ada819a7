"""Keeps a controller's routes in step with a source of one's own, and undoes other clients' changes.

Usage: keep_in_step.py API_SOCKET FILE

Here the source is a JSON file that maps names to actions, both written as `concise route list`
prints them. The routes are listed once. After that, only the changes cross the socket.
"""

import http.client
import json
import socket
import sys
import time
from pathlib import Path


class Mirror:
    """A copy of the static routes of a controller that has one switch."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.routes: dict[str, str] = {}
        self.version: int | None = None

    def ask(self, method: str, target: str, body: object = None) -> http.client.HTTPResponse:
        api = http.client.HTTPConnection("concise")
        api.sock = socket.socket(socket.AF_UNIX)
        api.sock.connect(self.path)
        if body is None:
            api.request(method, target)
        else:
            # The change is made only if no other has come between, so a repeat does no harm.
            api.request(method, target, json.dumps(body), {"If-Match": f'"{self.version}"'})
        answer = api.getresponse()
        if answer.status not in (200, 410, 412):
            raise ConnectionError(answer.read().decode().strip())
        return answer

    def catch_up(self) -> None:
        if self.version is not None:
            changes = self.ask("GET", f"/v1/changes?since={self.version}")
            if changes.status == 200:
                for line in changes:
                    self.apply(line)
                return
        listing = self.ask("GET", "/v1/routes?learned=false")
        self.routes = {route["name"]: route["action"] for route in json.load(listing)}
        self.version = int(listing.headers["ETag"].strip('"'))

    def apply(self, line: bytes) -> None:
        change = json.loads(line)
        for item in change["items"]:
            if item["kind"] == "route" and item["after"] is None:
                self.routes.pop(item["name"], None)
            elif item["kind"] == "route":
                self.routes[item["name"]] = item["after"]
        if not change["more"]:
            self.version = change["version"]

    def push(self, wanted: dict[str, str]) -> None:
        names = [name for name in wanted | self.routes if wanted.get(name) != self.routes.get(name)]
        edits = [{"name": name, "action": wanted.get(name)} for name in names[:10_000]]
        if edits:
            self.ask("POST", "/v1/edits", edits).read()


def main(api: str, source: str) -> None:
    mirror = Mirror(api)
    while True:
        try:
            mirror.catch_up()
            mirror.push(json.loads(Path(source).read_text()))
        except (OSError, ValueError, http.client.HTTPException) as error:
            print(f"{error}; trying again", file=sys.stderr)
        time.sleep(0.5)


if __name__ == "__main__":
    main(*sys.argv[1:])
