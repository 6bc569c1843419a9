"""How a result's methods reach the code that writes and draws it, without depending on that code.

Writers depend on results. So a method such as ``save`` only asks for a job by name, and the
package's ``__init__.py``, which lies above every layer, says which function does each job.
"""

import pkgutil
from collections.abc import Callable
from typing import Any

_FUNCTIONS: dict[str, str] = {}


def provide(**functions: str) -> None:
    """Name each job's function, as ``module:name``. It is imported when it is first needed."""
    _FUNCTIONS.update(functions)


def output(job: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(_FUNCTIONS[job])
