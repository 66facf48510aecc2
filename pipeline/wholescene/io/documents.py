"""Job and cluster files: YAML that is data and nothing else."""

from typing import Any

import yaml

from wholescene.errors import InputError
from wholescene.io.text import read_text
from wholescene.redaction import redact
from wholescene.typing import Location

LARGEST_DOCUMENT = 4 * 2**20
_MAX_VALUES = 200_000
BACKSLASHES = "In double quotes a backslash starts an escape, so write paths in single quotes or with forward slashes."


def read_document(location: Location) -> dict[str, Any]:
    return parse_document(read_text(location, LARGEST_DOCUMENT), redact(location))


def parse_document(text: str, name: str) -> dict[str, Any]:
    try:
        _check_nodes(yaml.compose(text, yaml.SafeLoader), name)
        content = yaml.safe_load(text)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "escape" in str(error.problem):
            remedy = BACKSLASHES
        elif "\\t" in str(error.problem):
            remedy = "Indent with spaces, not tabs."
        else:
            remedy = "Check the indentation, and quote text that holds : or *."
        raise InputError(f"{name}{line}, is not plain YAML: {error.problem}. {remedy}") from None
    except (yaml.YAMLError, ValueError, TypeError, AttributeError, LookupError, RecursionError) as error:
        raise InputError(
            f"{name} is not plain YAML ({type(error).__name__}). Check its values and their nesting."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{name} should hold lines of the form 'key: value'. See the examples in the manual.")
    return content


def _check_nodes(root: yaml.Node | None, name: str) -> None:
    """Refuse a repeated key, which YAML would silently overrule, and aliases that multiply without end."""
    pending, seen = [root], 0
    while pending:
        node, seen = pending.pop(), seen + 1
        if seen + len(pending) > _MAX_VALUES:
            raise InputError(
                f"{name} holds more than {_MAX_VALUES:,} values. Name long lists of scenes by a folder or a pattern."
            )
        if isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            keys: set[str] = set()
            for key, value in node.value:
                if isinstance(key, yaml.ScalarNode):
                    if key.value in keys:
                        raise InputError(
                            f"{name}, line {key.start_mark.line + 1}, gives '{key.value}' a second time. Remove one."
                        )
                    keys.add(key.value)
                pending += [key, value]
