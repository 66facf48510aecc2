"""Where a browser on another machine reaches the viewer: through a hub's proxy, or one that the user names."""

import importlib.util
import os
import sys
from dataclasses import dataclass
from urllib.parse import urlsplit

import dask.config

from wholescene.errors import InputError


@dataclass(frozen=True)
class Proxy:
    """`host` is empty where only the browser knows it. `is_jupyter` means jupyter-server-proxy."""

    url: str
    host: str
    is_jupyter: bool

    @property
    def path(self) -> str:
        return urlsplit(self.url).path.rstrip("/")


def find_proxy(template: str | None, port: int) -> Proxy | None:
    template = dask.config.get("wholescene.proxy", None) if template is None else template
    if template is None:
        base = os.environ.get("JUPYTERHUB_SERVICE_PREFIX") or _jupyter_base()
        host = urlsplit(os.environ.get("JUPYTERHUB_PUBLIC_URL", "")).netloc
        return Proxy(f"{base.rstrip('/')}/proxy/{port}/", host.lower(), is_jupyter=True) if base else None
    if not template:
        return None
    try:
        url = template.format_map({**os.environ, "port": port})
        parts = urlsplit(url)
    except (KeyError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"The proxy's address cannot be filled in ({error}). Write it as /proxy/{{port}}/.") from None
    if parts.query or not (parts.scheme in ("http", "https") or (url.startswith("/") and not parts.netloc)):
        raise InputError("The proxy's address starts with https:// or /, as in https://example.org/proxy/{port}/.")
    return Proxy(f"{url.rstrip('/')}/", parts.netloc.lower(), is_jupyter=False)


def in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


def _jupyter_base() -> str | None:
    """Return the base URL of the Jupyter server that started this kernel, if it can pass requests on."""
    if not (in_notebook() and importlib.util.find_spec("jupyter_server_proxy")):
        return None
    from jupyter_server.serverapp import list_running_servers

    parents = str(os.getppid()), os.environ.get("JPY_PARENT_PID")
    return next((each["base_url"] for each in list_running_servers() if str(each["pid"]) in parents), None)
