"""Loopback proxies that put the documented habits of real services in front of the test servers."""

import http.client
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from tests.harness import free_port


@contextmanager
def _serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


def _pump(source, sink):
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.primary)) as upstream:
            threading.Thread(target=_pump, args=(upstream, self.request), daemon=True).start()
            _pump(self.request, upstream)


@contextmanager
def primary_endpoint(port):
    """A managed Redis's address. When `primary` is set to another port, open connections stay as they are."""
    with _serving(socketserver.ThreadingTCPServer(("127.0.0.1", free_port()), _Relay)) as server:
        server.primary = port
        server.url = f"redis://127.0.0.1:{server.server_address[1]}"
        yield server


class Exchange(BaseHTTPRequestHandler):
    """One request to the bucket, which a habit may answer itself or `forward`."""

    def handle_any(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with suppress(ConnectionError):
            self.server.habit(self)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    @property
    def is_conditional(self):
        return self.command == "PUT" and ("If-Match" in self.headers or "If-None-Match" in self.headers)

    def forward(self, *, lose_reply=False):
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        upstream = http.client.HTTPConnection(self.server.upstream)
        upstream.request(self.command, self.path, self.body, headers)
        reply = upstream.getresponse()
        body = reply.read()
        upstream.close()
        if lose_reply:
            self.close_connection = True
        else:
            self._reply(reply.status, dict(reply.getheaders()), body)

    def refuse(self, status, code):
        self._reply(status, {}, f"<Error><Code>{code}</Code><Message>Refused.</Message></Error>".encode())

    def _reply(self, status, headers, body):
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(body)} | headers | {"Connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        """Stay quiet."""


@contextmanager
def bucket_proxy(endpoint):
    """A proxy whose `habit` is called with each `Exchange`, and at first just forwards it."""
    with _serving(ThreadingHTTPServer(("127.0.0.1", free_port()), Exchange)) as server:
        server.upstream = urlsplit(endpoint).netloc
        server.habit = Exchange.forward
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server
