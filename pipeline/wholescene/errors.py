"""The errors that wholescene raises on purpose."""


class InputError(ValueError):
    """An input or a setting cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run with sound inputs could not go on. The message says what to do before trying again."""


class StoreError(RunError):
    """A server or an object store failed on every retry. Not an OSError, which could be taken for a missing file."""


class ClusterError(RunError):
    """The cluster has no workers left, so no other scene can be mapped either."""


class AccessDenied(InputError):
    """A store refused the credentials or the signature, which may have expired."""


class FolderBusy(InputError):
    """Another run is writing to the folder."""


class NotClasses(InputError):
    """A raster holds values, such as heights, where classes were expected."""


class OutsideScene(InputError):
    """Samples, seeds or a reference do not touch the scene."""


def is_retryable(error: BaseException) -> bool:
    """Tell whether the same command may succeed later, with nothing changed but the state of the machines."""
    return isinstance(error, RunError | FolderBusy | MemoryError | OSError) and not isinstance(error, PermissionError)
