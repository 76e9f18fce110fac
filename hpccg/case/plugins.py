"""Python files of the user's own, which define terms and targets that a case can then name."""

import hashlib
import importlib.util
import sys
import traceback
from pathlib import Path

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm


def import_plugin(path: Path, comm: Comm) -> None:
    """Run the file as a module, on every rank. Collective."""
    name = "hpccg_plugin_" + hashlib.sha256(str(path.resolve()).encode()).hexdigest()[:12]
    with comm.together():
        spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
        if spec is None or spec.loader is None:
            raise InputError(f"there is no Python file {path}. Check its name, which must end in .py.")
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == spec.origin]
            place = f"{path}, line {lines[-1]}" if lines else path
            raise InputError(f"{place}: {type(error).__name__}: {error}") from None
