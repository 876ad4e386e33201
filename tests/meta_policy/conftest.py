import pytest

from subagent import Module
from subagent.modules.module_set import bind


@pytest.fixture(scope="session")
def schema_of(tmp_path_factory):
    def compiled(body):
        file = tmp_path_factory.mktemp("model") / "t.yang"
        file.write_text(
            f'module t {{ yang-version 1.1; namespace "urn:t"; prefix t; container top {{ {body} }} }}'
        )
        return bind([Module("t", yang=file, owns="/top")]).schema

    return compiled
