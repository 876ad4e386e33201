"""The models that a master starts with: its own, and those that its settings give."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from backplane.errors import SetupError
from backplane.yang.compiler.cached import load_schema
from backplane.yang.compiler.deviations import deviations_of
from backplane.yang.schema.sources import Model, absent_modules, find_models
from master.datastore.confinement import target_of
from master.datastore.library_file import read_library
from master.settings import Settings

log = logging.getLogger(__name__)

OWN = (
    *("cardcage-chassis", "cardcage-history", "cardcage-opflex", "cardcage-rules", "cardcage-sm"),
    *("cardcage-cops", "cardcage-shelves", "notifications", "nc-notifications"),
    *("ietf-datastores", "ietf-origin", "ietf-yang-library", "ietf-netconf-acm", "ietf-netconf-monitoring"),
    *("ietf-netconf-nmda", "ietf-netconf-notifications", "ietf-netconf-with-defaults"),
)
OF_RESTCONF = ("ietf-restconf", "ietf-restconf-monitoring")
SCHEMA_MOUNT = "ietf-yang-schema-mount"  # a card may own or report /schema-mounts too, for its mount points
# Served for subscriptions. An operator's or a card's use of them, or of what they import, goes on as before.
SUBSCRIBING = {
    "ietf-subscribed-notifications": ("encode-json", "encode-xml", "replay", "subtree", "xpath"),
    "ietf-yang-push": ("on-change",),
}
NETCONF_FEATURES = (
    *("writable-running", "candidate", "confirmed-commit"),
    *("rollback-on-error", "validate", "xpath"),
)


def own_names(settings: Settings) -> list[str]:
    """The built-in modules that no one else may change."""
    return [*OWN, *(OF_RESTCONF if settings.restconf else ()), "ietf-netconf"]


def subscribing_names(settings: Settings) -> list[str]:
    return [*SUBSCRIBING, *["ietf-restconf-subscribed-notifications"] * bool(settings.restconf)]


def given_models(settings: Settings) -> dict[str, Model]:
    """The operator's. `modules` and `features` add to a library file, and win over it."""
    directories = [Path(directory) for directory in settings.yang_dirs]
    if not settings.yang_library:
        return find_models(settings.modules, directories, settings.features)
    file = Path(settings.yang_library)
    library = read_library(file)
    given = {Path(module).name.removesuffix(".yang").partition("@")[0] for module in settings.modules}
    built_in = {*own_names(settings), *subscribing_names(settings)}
    listed = {name: features for name, features in library.features.items() if name not in built_in}
    if absent := absent_modules(listed.keys() - given, directories, [file.parent]):
        names = ", ".join(f"{name}@{library.revisions.get(name, '')}".rstrip("@") for name in absent)
        raise SetupError(
            f"{file}: cannot find {names}; give their directory with --yang-dir, or take them out of the file"
        )
    wanted = [*sorted(listed.keys() - given), *settings.modules]
    revisions = {name: revision for name, revision in library.revisions.items() if name not in given}
    models = find_models(wanted, directories, listed | settings.features, [file.parent], revisions)
    for name, model in models.items():
        if (revision := revisions.get(name)) and revision != model.revision:
            message = f"{file}: it lists revision {revision} of {name}, but {model.file} is {model.revision}"
            if model.implemented:
                raise SetupError(f"{message}; give the directory that has it with --yang-dir")
            log.warning("%s, which is used instead", message)
    for name in sorted(listed.keys() - given):
        if own := {one.tree for one in deviations_of(models[name])} & {*built_in, SCHEMA_MOUNT}:
            log.warning("%s: %s is left out, since it deviates the master's own %s", file, name, min(own))
            models[name] = replace(models[name], implemented=False, features=None)
    return models


def require_own_state(arriving: Iterable[Model], own: Mapping[str, Model]) -> None:
    for model in (model for model in arriving if model.implemented):
        for deviation in deviations_of(model):
            if deviation.removes and deviation.tree in own and own[deviation.tree].implemented:
                node = target_of(load_schema(own), deviation)
                if node and not all(inner.config for inner in node.walk()):
                    raise SetupError(
                        f"{model.file}: it removes {node}, where the master itself reports state;"
                        " take that deviation out"
                    )
