"""Pickling a user's own model so that a worker without their source files can rebuild it."""

import contextlib
import dataclasses
import functools
import io
import site
import sys
import sysconfig
import types
import uuid
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx

from .._support.errors import InputError


def pack(value: object) -> bytes:
    """`value` as bytes for `pickle.loads`, with the code of whatever is not installed."""
    stream = io.BytesIO()
    with contextlib.ExitStack() as cleanup:
        try:
            _Pickler(stream, cleanup).dump(value)
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to the cluster's workers: {error}. Keep open files, "
                "locks and the like out of its fields and of the globals that its methods use."
            ) from error
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, cleanup: contextlib.ExitStack) -> None:
        super().__init__(stream)
        self.cleanup = cleanup

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.ModuleType):
            self._send_code_of(obj)
        elif isinstance(obj, type | types.FunctionType):
            self._send_code_of(sys.modules.get(obj.__module__))
        recipe = super().reducer_override(obj)
        if recipe is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return recipe
        # cloudpickle makes an empty class and fills it in later, but equinox fixes the leaves when
        # a class is made: the model would arrive with its default parameters, and no error.
        fields = tuple((f.name, bool(f.metadata.get("static"))) for f in dataclasses.fields(obj))
        return _class_with_fields, (_token(obj), obj.__name__, obj.__bases__, fields), *recipe[2:]

    def _send_code_of(self, module: types.ModuleType | None) -> None:
        registered = cloudpickle.list_registry_pickle_by_value()
        if module is not None and module.__name__ not in registered and _is_local(module):
            cloudpickle.register_pickle_by_value(module)
            self.cleanup.callback(cloudpickle.unregister_pickle_by_value, module)


def _is_local(module: types.ModuleType) -> bool:
    """Whether `module` is a source file of the user's, rather than an installed package."""
    file = getattr(module, "__file__", None) or ""
    if not file.endswith(".py") or sys.modules.get(module.__name__) is not module:
        return False
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), Path(__file__).parents[1]]
    path = Path(file)
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, installed))


@functools.cache
def _token(cls: type) -> str:
    return uuid.uuid4().hex


@functools.cache  # one class for each token, so that a worker's compiled code serves later runs
def _class_with_fields(
    token: str, name: str, bases: tuple[type, ...], fields: tuple[tuple[str, bool], ...]
) -> type:
    namespace: dict[str, Any] = {
        field: eqx.field(static=static, kw_only=True) for field, static in fields
    }
    namespace["__annotations__"] = dict.fromkeys(namespace, Any)
    return types.new_class(name, bases, exec_body=lambda body: body.update(namespace))
