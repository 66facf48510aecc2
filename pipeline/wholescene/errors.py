"""The errors that wholescene raises on purpose."""


class InputError(ValueError):
    """An input or a setting cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run with sound inputs could not go on. The message says what to do before trying again."""


class OutsideScene(InputError):
    """Samples, seeds or a reference do not touch the scene."""
