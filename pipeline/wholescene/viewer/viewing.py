"""`view`: a result or a scene in the browser, or in a notebook."""

from __future__ import annotations

import html
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.runs.options import SceneOptions
from wholescene.typing import Location, SceneLike, VectorsLike
from wholescene.viewer.opening import open_source
from wholescene.viewer.proxies import find_proxy
from wholescene.viewer.server import Server, listen, page_files
from wholescene.viewer.session import Session

_running: set[Viewer] = set()
"""Keeps a viewer alive after a notebook has dropped its last reference to it."""


class Viewer:
    """A running viewer. `url` opens it on this machine, and `proxied_url` through a proxy, if there is one.

    `edits` is the folder that its edits go to.
    """

    def __init__(
        self,
        source: Any,
        scene: Any,
        options: SceneOptions,
        edits: Location | None,
        port: int,
        points: Location | None = None,
        vectors: Sequence[VectorsLike] = (),
        proxy: str | None = None,
        *,
        by_command: bool = False,
    ):
        files, given = page_files(), {name: value for name, value in options if value is not None}
        with ExitStack() as stack:
            sockets = [stack.enter_context(each) for each in listen(port)]
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="wholescene-", ignore_cleanup_errors=True))
            with serial_blas():
                opened = open_source(source, scene, given, edits, by_command=by_command)
                session = Session(opened, Path(scratch), points, vectors)
            server = Server(session, files, sockets, find_proxy(proxy, sockets[0].getsockname()[1]))
            self.proxied_url = server.proxied_url
            stack.callback(server.close)
            self.url, self.edits, self._stack = server.url, session.opened.edits, stack.pop_all()
        _running.add(self)

    def close(self) -> None:
        """Stop serving. The edits stay."""
        self._stack.close()
        _running.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Viewer({self.url!r})"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0; border-radius: 6px"
        source = html.escape(self.proxied_url or self.url)
        return f'<iframe src="{source}" title="wholescene" allow="clipboard-write" style="{style}"></iframe>'


def view(
    source: xr.Dataset | SceneLike,
    *,
    scene: SceneLike | None = None,
    edits: Location | None = None,
    port: int = 0,
    points: Location | None = None,
    vectors: VectorsLike | Sequence[VectorsLike] = (),
    proxy: str | None = None,
) -> Viewer:
    """Show a result or a scene on a map, where it can be corrected and objects can be outlined.

    Parameters
    ----------
    source
        A run's or a job's folder; what a method returned, which is computed as it comes into view; or a scene.
    scene
        A result's imagery, if it has moved or the result does not know it.
    edits
        The folder for what is drawn and painted. Default: one in the working folder, or the ``NAME-edits`` that lies
        beside the source. Outside a notebook, that of a run or a job is made beside it.
    port
        The port on this machine's loopback. Default: a free one.
    points
        A file from `sample`. Its points are shown one after another without the map, and the answers go into it.
    vectors
        Points, lines or polygons to draw on top, or a list of such.
    proxy
        The address under which a proxy offers this machine's ``{port}``, or "" for none. Default: Dask's setting
        ``wholescene.proxy``, or else JupyterHub's or JupyterLab's proxy.

    Returns
    -------
    Viewer
        A notebook shows it, and a browser opens its ``url``. It runs until ``close()``, or until Python ends.

    Examples
    --------
    >>> import wholescene as ws
    >>> with ws.view(ws.cover(ws.SyntheticTown(size=320).scene())) as viewer:
    ...     viewer.url.startswith("http://127.0.0.1:")
    True
    """
    overlays = vectors if isinstance(vectors, list | tuple) else [vectors]
    return Viewer(source, scene, SceneOptions(), edits, port, points, overlays, proxy)
