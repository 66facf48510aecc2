"""The viewer's HTTP server. It listens on loopback, requires a token, and takes no file paths from requests."""

import asyncio
import io
import json
import logging
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from importlib import metadata, resources
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from PIL import Image
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler

from wholescene.chunked.scheduling.tasks import local_cores
from wholescene.errors import InputError, RunError
from wholescene.kernels.jit import Array
from wholescene.redaction import redact
from wholescene.viewer.proxies import Proxy
from wholescene.viewer.session import Session
from wholescene.viewer.tile_source import PICTURES
from wholescene.viewer.tools.context import Request

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_LOCAL_NAMES = {_HOST, "localhost"}
_MAX_TILE_THREADS = 4
"""The page's limit of concurrent tile requests."""
_MAX_BYTES = 2**21
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def page_files() -> dict[str, bytes]:
    """Return every file that is ever served: our page, and Leaflet from the package that installs it."""
    try:
        leaflet = Path(str(metadata.distribution("XStatic-Leaflet").locate_file("xstatic/pkg/leaflet/data")))
    except metadata.PackageNotFoundError:
        raise InputError("The viewer needs Leaflet. Install wholescene's extra 'view'.") from None
    files = [
        *resources.files(__package__).joinpath("static").iterdir(),
        leaflet / "leaflet.js",
        leaflet / "leaflet.css",
    ]
    return {file.name: file.read_bytes() for file in files if Path(file.name).suffix in _TYPES}


def listen(port: int) -> list[socket.socket]:
    try:
        return bind_sockets(port, _HOST, socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} cannot be used ({error}). Choose another, or leave out --port.") from None


class Server:
    """Serves a session from a thread of its own, beside a notebook's event loop."""

    def __init__(self, session: Session, files: dict[str, bytes], sockets: list[socket.socket], proxy: Proxy | None):
        self.session, self.files, self.token = session, files, secrets.token_urlsafe(24)
        self.url = f"http://{_HOST}:{sockets[0].getsockname()[1]}/?token={self.token}"
        # Jupyter would take a parameter called "token" for its own.
        self.proxied_url = f"{proxy.url}?viewer_token={self.token}" if proxy else None
        self.proxy, self.proxy_host = proxy, proxy.host if proxy else ""
        # Separate pools, so that edits and pixel queries never queue behind tiles.
        self.tiles = ThreadPoolExecutor(min(local_cores(), _MAX_TILE_THREADS))
        self.tools, self.queries = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._serve(sockets)], daemon=True)
        self._thread.start()

    async def _serve(self, sockets: list[socket.socket]) -> None:
        routes: list[Any] = [
            (r"/([\w.]*)", _File),
            (r"/tiles/(\w+)/(\d{1,2})/(-?\d{1,9})/(-?\d{1,9})/(\d{1,9})", _Tile),
            (r"/ask/(described|notes|readings|attributes|vectors)", _Query),
            (r"/tools/(\w+)/(\w+)", _Action),
        ]
        # The usual log of requests would hold the token.
        application = Application(routes, server=self, default_handler_class=_Unknown, log_function=lambda _: None)
        server = HTTPServer(application, max_body_size=_MAX_BYTES)
        server.add_sockets(sockets)
        await self._stop.wait()
        server.stop()
        await server.close_all_connections()

    def close(self) -> None:
        """An edit that is under way is finished first."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            for pool in (self.tiles, self.tools, self.queries):
                pool.shutdown(cancel_futures=True)
            self._loop.close()


class _AuthenticatedHandler(RequestHandler):
    @property
    def server(self) -> Server:
        return self.settings["server"]

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        request = self.request
        token = (request.query_arguments.get("viewer_token") or request.query_arguments.get("token") or [b""])[0]
        # A notebook on another port may show the page in a frame, but only the page may ask for more.
        is_page = request.path == "/" and request.headers.get("Sec-Fetch-Mode") == "navigate"
        if not secrets.compare_digest(token, self.server.token.encode()):
            self.fail(403, "Open the address that wholescene printed, with its token.")
        elif not (is_page or request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")):
            self.fail(403, "Only the viewer's own page may ask for that.")
        elif not self._is_from_own_origin():
            self.fail(
                403,
                "The token is right, but the viewer does not expect this address. Behind a proxy, name it with "
                "--proxy or proxy=, as in https://example.org/proxy/{port}/.",
            )

    def _is_from_own_origin(self) -> bool:
        """Check host and origin. An unconfigured proxy host is pinned to the first that sends the right token."""
        server, headers, own = self.server, self.request.headers, self.request.host.lower()
        origin, hosts = headers.get("Origin"), [own] if self.request.host_name in _LOCAL_NAMES else []
        if proxy := server.proxy:
            public = headers.get("X-Forwarded-Host", own).partition(",")[0].strip().lower()
            context = unquote(headers.get("X-Forwarded-Context", ""))
            is_passed_on = not proxy.is_jupyter or context == unquote(proxy.path)
            is_first = not server.proxy_host and is_passed_on and public not in hosts
            if is_first and origin in (None, f"http://{public}", f"https://{public}"):
                server.proxy_host = public
            if server.proxy_host and (hosts or public == server.proxy_host):
                hosts.append(server.proxy_host)
        origins = [f"{scheme}://{host}" for host in hosts for scheme in ("http", "https")]
        return bool(hosts) and origin in (None, *origins)

    def fail(self, status: int, message: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(redact(message))

    def log_exception(self, *caught: Any) -> None:
        log.error("The viewer could not answer %s: %s", self.request.path, caught[1])

    async def work(self, pool: Executor, call: Callable[[], Any]) -> Any:
        """Return the result of `call`. If it raises, send the error response and return None."""
        try:
            return await asyncio.wrap_future(pool.submit(call))
        except InputError as error:
            self.fail(400, str(error))
        except (RunError, OSError) as error:
            self.fail(500, str(error))
        except Exception as error:
            log.exception("The viewer could not answer %s.", self.request.path)
            self.fail(500, f"{type(error).__name__}: {error}")
        return None

    async def answer(self, pool: Executor, call: Callable[[Request], dict[str, Any]]) -> None:
        def answered() -> str:
            try:
                asked = json.loads(self.request.body or b"{}")
            except (ValueError, RecursionError):
                raise InputError("The request is not JSON.") from None
            return json.dumps(call(Request.parse(asked)), allow_nan=False)

        if (text := await self.work(pool, answered)) is not None:
            self.set_header("Content-Type", "application/json")
            self.finish(text)


class _Unknown(_AuthenticatedHandler):
    def prepare(self) -> None:
        super().prepare()
        if self.get_status() == 200:
            self.fail(404, "There is no such page.")


class _File(_AuthenticatedHandler):
    def get(self, name: str) -> None:
        name = name or "page.html"
        if name not in self.server.files:
            self.fail(404, "There is no such page.")
            return
        content = self.server.files[name]
        self.set_header("Content-Type", f"{_TYPES[Path(name).suffix]}; charset=utf-8")
        self.finish(content.replace(b"{token}", self.server.token.encode()) if name == "page.html" else content)


class _Tile(_AuthenticatedHandler):
    async def get(self, key: str, *numbers: str) -> None:
        session, (level, row, column, top) = self.server.session, map(int, numbers)

        def drawn(picture: Array, is_complete: bool) -> tuple[bytes, str, bool]:
            image, content = Image.fromarray(picture), io.BytesIO()
            if level and key in PICTURES and picture[..., 3].min() == 255:
                image.convert("RGB").save(content, "JPEG", quality=90, subsampling=0)
                return content.getvalue(), "jpeg", is_complete
            image.save(content, "PNG", compress_level=1 if self.server.proxy else 0)  # on loopback, speed beats size
            return content.getvalue(), "png", is_complete

        if level > session.tile_source.top_level:
            self.fail(404, "There is no such tile.")
        elif tile := await self.work(self.server.tiles, lambda: drawn(*session.tile(key, level, row, column, top))):
            content, kind, is_complete = tile
            self.set_status(200 if is_complete else 202)
            self.set_header("Content-Type", f"image/{kind}")
            self.finish(content)


class _Query(_AuthenticatedHandler):
    async def post(self, name: str) -> None:
        session = self.server.session
        await self.answer(self.server.queries, getattr(session, name))


class _Action(_AuthenticatedHandler):
    async def post(self, tool: str, action: str) -> None:
        await self.answer(self.server.tools, lambda request: self.server.session.act(tool, action, request))
