"""A proxy on loopback, in front of a test's own S3 server, that makes requests fail on demand."""

import http.client
import json
import random
import re
import threading
import time
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from helpers import in_process

KINDS = ("500", "503", "reset", "lost answer", "cut short")
_CODES = {403: "AccessDenied", 500: "InternalError", 501: "NotImplemented", 503: "SlowDown"}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def serve(self):
        body, server = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server
        if self.path == "/_rules":
            with server.lock:
                seen, server.seen, server.rules = server.seen, [], json.loads(body)
            return self.answer(200, [], json.dumps(seen).encode())
        fault = self.fault(f"{self.command} {self.path} {' '.join(self.headers).lower()}")
        time.sleep(server.latency)
        if fault.isdigit():
            return self.answer(
                int(fault),
                [],
                f"<Error><Code>{_CODES[int(fault)]}</Code><Message>{_CODES[int(fault)]}</Message></Error>".encode(),
            )
        if fault != "reset":
            connection = http.client.HTTPConnection(server.target)
            connection.request(
                self.command,
                self.path,
                body,
                {key: value for key, value in self.headers.items() if key.lower() != "expect"},
            )
            answer = connection.getresponse()
            content = answer.read()
            if fault != "lost answer":
                self.answer(answer.status, answer.getheaders(), content, is_cut=fault == "cut short")
        self.close_connection = bool(fault)
        return None

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def fault(self, request):
        with self.server.lock:
            for rule in self.server.rules:
                if re.search(rule["match"], request) and rule["times"] and self.server.draw.random() < rule["share"]:
                    rule["times"] -= 1
                    self.server.seen.append([request, kind := self.server.draw.choice(rule["kinds"])])
                    return kind
            self.server.seen.append([request, ""])
        return ""

    def answer(self, status, headers, content, is_cut=False):
        self.send_response_only(status)
        headers = {
            key.title(): value for key, value in headers if key.lower() not in ("connection", "transfer-encoding")
        }
        for key, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content[: len(content) // (1 + is_cut)])


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_):
        pass


def _serve(target, latency, ports):
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.target, server.latency, server.rules, server.seen = target, latency, [], []
        server.lock, server.draw = threading.Lock(), random.Random(0)
        ports.put(server.server_port)
        server.serve_forever()


class Proxy(str):
    """Its address. A rule matches the method, the path and the names of the headers."""

    def fail(self, match=None, *kinds, times=-1, share=1.0):
        """Replace the rule, and return each request since the last call with its fault."""
        rules = [{"match": match, "kinds": kinds, "times": times, "share": share}] * bool(kinds)
        with _DIRECT.open(f"{self}/_rules", json.dumps(rules).encode()) as answer:
            return json.load(answer)


@contextmanager
def proxy_to(endpoint, latency=0.0):
    with in_process(_serve, endpoint.removeprefix("http://"), latency) as address:
        yield Proxy(address)
