"""The master's settings, and the TOML file that can hold them."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Annotated

import msgspec

from backplane.errors import SetupError
from backplane.files import read_text
from backplane.netconf.channel import HELLO_SECONDS
from backplane.netconf.names import DEFAULT_PORT

Seconds = Annotated[float, msgspec.Meta(gt=0, le=3600)]


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, rename="kebab"):
    host: Annotated[str, msgspec.Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = DEFAULT_PORT
    domain: Annotated[str, msgspec.Meta(pattern=r"^[ -~]{1,255}\Z")] = "cardcage"
    card_timeout: Seconds = 5.0
    hello_timeout: Seconds = HELLO_SECONDS
    max_sessions: Annotated[int, msgspec.Meta(ge=1)] = 2048
    modules: tuple[str, ...] = ()
    yang_dirs: tuple[str, ...] = ()
    features: dict[str, tuple[str, ...]] = {}

    @classmethod
    def read(cls, file: Path) -> Settings:
        """Paths in the file are relative to it."""
        try:
            settings = msgspec.convert(tomllib.loads(read_text(file)), cls)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise SetupError(f"{file} is not TOML: {error}") from None
        except msgspec.ValidationError as error:
            known = (
                f"; the settings are {', '.join(cls.__struct_encode_fields__)}"
                if "unknown" in str(error)
                else ""
            )
            raise SetupError(f"{file}: {str(error).replace('$.', '')}{known}") from None
        return msgspec.structs.replace(
            settings,
            modules=tuple(str(file.parent / m) if m.endswith(".yang") else m for m in settings.modules),
            yang_dirs=tuple(str(file.parent / directory) for directory in settings.yang_dirs),
        )

    def overridden(self, **given: object) -> Settings:
        """With the values that are not None, checked as the file's are."""
        changes = {name.replace("_", "-"): value for name, value in given.items() if value is not None}
        try:
            return msgspec.convert(msgspec.to_builtins(self) | changes, Settings)
        except msgspec.ValidationError as error:
            raise SetupError(str(error).replace("$.", "--")) from None
