"""Calls every operation of a controller's API, and checks each exchange against /v1/openapi.json.

The second socket is that of a controller with the match `flow`, which gets the pools and services.
"""

import http.client
import json
import socket
import sys

import jsonschema
from openapi_spec_validator import validate

ROUTE, HOST = "/v1/routes/{name}", "02:00:00:00:00:01"
MEMBER = "/v1/pools/{pool}/members/{member}"
SERVICE = "/v1/services/{endpoint}/{protocol}"
NAMES = {"s", "away", "up", "r1", "192.0.2.80:80/tcp"}
FILE = "eth_dst,action,note\n02:00:00:00:00:02,b,\n"
CALLS = [
    ("put", ROUTE, HOST, "", {"action": "a"}, 200),
    ("put", ROUTE, HOST, "", {"action": "ghost"}, 400),
    ("get", ROUTE, HOST, "", None, 200),
    ("put", "/v1/switches/{name}", "away", "", {"address": "away.sock", "cell_bits": 8}, 200),
    ("get", ROUTE, HOST, "", None, 200),
    ("post", "/v1/routes", "", "source=a.csv", FILE, 200),
    ("put", "/v1/routes", "", "dry_run=true", FILE, 200),
    ("get", "/v1/routes", "", "learned=false", None, 200),
    ("get", "/v1/routes", "", "format=csv", None, 200),
    ("post", "/v1/edits", "", "", [{"name": HOST, "action": None, "switch": "away"}], 200),
    ("delete", ROUTE, HOST, "switch=s", None, 200),
    ("delete", ROUTE, HOST, "", None, 404),
    ("patch", "/v1/defaults", "", "", {"unknown": "flood", "no_name": None}, 200),
    ("get", "/v1/defaults", "", "", None, 200),
    ("delete", "/v1/learned", "", "port=a", None, 200),
    ("put", MEMBER, "", "", {"hop": "a", "weight": 2}, 200),
    ("put", "/v1/pools/{pool}/check", "", "", {"probe": "tcp:80", "rise": 1}, 200),
    ("put", f"{MEMBER}/drain", "", "", None, 400),
    ("delete", f"{MEMBER}/drain", "", "", None, 200),
    ("put", SERVICE, "", "", {"pool": "up", "idle": 60}, 200),
    ("get", "/v1/services", "", "", None, 200),
    ("get", f"{SERVICE}/health", "", "", None, 200),
    ("get", "/v1/pools", "", "", None, 200),
    ("delete", SERVICE, "", "", None, 200),
    ("delete", "/v1/pools/{pool}/check", "", "", None, 200),
    ("delete", MEMBER, "", "", None, 200),
    ("delete", "/v1/pools/{pool}", "", "", None, 404),
    ("get", "/v1/history", "", "limit=2", None, 200),
    ("get", "/v1/history/{version}", "", "", None, 200),
    ("get", "/v1/changes", "", "since=0", None, 200),
    ("post", "/v1/history/{version}/rollback", "", "dry_run=true", None, 200),
    ("get", "/v1/explain", "", f"switch=s&port=a&name={HOST}", None, 200),
    ("get", "/v1/health", "", "", None, 200),
    ("get", "/v1/status", "", "", None, 200),
    ("get", "/v1/switches", "", "", None, 200),
    ("post", "/v1/switches/{name}/adopt", "s", "", None, 200),
    ("delete", "/v1/switches/{name}", "away", "force=true", None, 200),
]


def call(method, target, body=None):
    api = http.client.HTTPConnection("localhost")
    api.sock = socket.socket(socket.AF_UNIX)
    api.sock.connect(sys.argv[2 if target.startswith(("/v1/pools", "/v1/services")) else 1])
    api.request(method.upper(), target, body)
    response = api.getresponse()
    return response.status, response.headers.get_content_type(), response.read().decode()


def keys(node):
    """Yields every key of every object in a JSON value."""
    if isinstance(node, dict):
        yield from node
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
    ):
        yield from keys(child)


def values(text, kind):
    return [json.loads(part) for part in (text.splitlines() if "ndjson" in kind else [text])]


def check(value, content, kind):
    schema = content[kind]["schema"] | {"components": document["components"]}
    jsonschema.validate(value, schema, jsonschema.Draft202012Validator)
    assert set(keys(value)) - NAMES <= set(keys(document["components"])), value


document = json.loads(call("get", "/v1/openapi.json")[2])
validate(document)
described = {(method, path) for path, item in document["paths"].items() for method in item}
assert described == {(method, path) for method, path, *_ in CALLS}, described

for method, path, name, query, body, expected in CALLS:
    operation = document["paths"][path][method]
    parameters = [parameter["name"] for parameter in operation.get("parameters", [])]
    assert not query or query.split("=")[0] in parameters, query
    if body is not None:
        is_file = isinstance(body, str)
        check(
            body, operation["requestBody"]["content"], "text/csv" if is_file else "application/json"
        )
        body = body if is_file else json.dumps(body)
    target = path.format(
        name=name, pool="up", member="r1", endpoint="192.0.2.80:80", protocol="tcp", version=1
    )
    status, kind, text = call(method, f"{target}?{query}", body)
    assert status == expected, (method, path, text)
    response = operation["responses"].get(str(status), operation["responses"]["default"])
    for value in [text] if kind == "text/csv" else values(text, kind):
        check(value, response["content"], kind)
