"""One type for a column that the files of a dataset store in different ways."""

from collections.abc import Collection, Mapping

import pyarrow as pa
from pyarrow import types

from pymc_twostage.errors import listing


def common_type(name: str, found: Mapping[pa.DataType, str]) -> pa.DataType:
    """A type for the values of all of ``found``, which gives a file that has each type."""
    kinds = {_usable(kind) for kind in found} - {pa.null()}
    if len(kinds) > 1 and all(map(_is_number, kinds)):
        return pa.float64() if any(map(types.is_floating, kinds)) else pa.int64()
    schemas = [pa.schema([(name, kind)]) for kind in (pa.null(), *kinds)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(name).type
    except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
        uses = [f"{kind} in {path}" for kind, path in found.items()]
        raise ValueError(
            f"Column {name!r} has types that do not go together: {listing(uses)}. "
            "Write it with one type."
        ) from error


def folder_type(texts: Collection[str | None]) -> pa.DataType:
    """The type of a column that is known only from the names of folders."""
    column = pa.array(list(texts), pa.string())
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        try:
            column.cast(kind)
        except pa.ArrowInvalid:
            continue
        return kind
    return pa.large_string()


def decoded(column: pa.Array) -> pa.Array:
    """The values themselves, for a column of categories or of a library's own type."""
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    return column


def converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """``column`` as ``kind``. Raises ``ArrowInvalid`` if an integer would not survive."""
    column = decoded(column)
    if types.is_decimal(column.type):  # the direct cast can miss the nearest float
        column = column.cast(pa.string())
    return column if column.type == kind else column.cast(kind)


def _usable(kind: pa.DataType) -> pa.DataType:
    """The type in which NumPy should get a column stored as ``kind``."""
    if types.is_dictionary(kind):
        return _usable(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return _usable(kind.storage_type)
    if types.is_decimal(kind):
        return pa.float64() if kind.scale else pa.int64()
    return pa.large_string() if types.is_string(kind) or types.is_string_view(kind) else kind


def _is_number(kind: pa.DataType) -> bool:
    return types.is_boolean(kind) or types.is_integer(kind) or types.is_floating(kind)
