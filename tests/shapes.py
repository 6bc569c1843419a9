"""Holds the source's functions and methods to their shape annotations whenever a test calls one.

jaxtyping's own import hook needs a checker of every type, which would refuse a NumPy array where a
kernel takes a JAX one, and it wraps inner functions too, which slows the tests by far more.
"""

import ast
import functools
import inspect
import sys
import typing
from importlib.machinery import PathFinder, SourceFileLoader

import jaxtyping


def shape_of(annotation):
    """An array type with only the annotation's axes; None if it has none."""
    is_union = typing.get_origin(annotation) in (typing.Union, type(int | None))
    for each in typing.get_args(annotation) if is_union else [annotation]:
        if inspect.isclass(each) and issubclass(each, jaxtyping.AbstractArray):
            return jaxtyping.Shaped[typing.Any, each.dim_str] if each.dim_str else None
    return None


def checked(function):
    shapes = {name: shape_of(each) for name, each in function.__annotations__.items()}
    shapes = {name: shape for name, shape in shapes.items() if shape}
    if not shapes:
        return function
    names = function.__code__.co_varnames[: function.__code__.co_argcount]

    @functools.wraps(function)
    def call(*arguments, **named):
        result = function(*arguments, **named)
        values = dict(zip(names, arguments, strict=False)) | named | {"return": result}
        arrays = {name: values[name] for name in shapes if hasattr(values.get(name), "dtype")}
        with jaxtyping.jaxtyped("context"):
            right = all(isinstance(array, shapes[name]) for name, array in arrays.items())
        if not right:
            found = {name: (shapes[name].dim_str, array.shape) for name, array in arrays.items()}
            message = f"{function.__module__}.{function.__qualname__} has the shapes {found}"
            raise AssertionError(message)
        return result

    return call


class Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_data(self.path), self.path)
        members = [
            each for node in tree.body if isinstance(node, ast.ClassDef) for each in node.body
        ]
        for node in tree.body + members:
            if isinstance(node, ast.FunctionDef):
                node.decorator_list.append(
                    ast.copy_location(ast.Name("_with_shapes_checked", ast.Load()), node)
                )
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._with_shapes_checked = checked
        super().exec_module(module)


class Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target) if name.startswith("jaxtrans.") else None
        if spec and spec.origin:
            spec.loader = Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, Finder)
