"""The header that every stored format of ours begins with."""

from jaxtrans.core.errors import JaxtransError


def check_header(header: object, name: str, newest: int) -> None:
    if not isinstance(header, dict) or header.get("format") != name:
        raise JaxtransError(f"not a {name.replace('.', ' ')}")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise JaxtransError(f"the format version {version!r} is not valid")
    if version > newest:
        raise JaxtransError(f"format version {version} is newer than {newest}; upgrade jaxtrans")
