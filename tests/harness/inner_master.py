"""A master's parts in the test's own process, with no listener, on a journal in memory."""

from contextlib import asynccontextmanager

from lxml import etree

from backplane.directory import Directory
from backplane.storage.store import Store
from backplane.yang.encoding.xml_reader import XmlEdit
from master.chassis import Chassis
from master.management import Datastore, Query
from master.settings import Settings
from tests.harness.cued_card import MODEL, ports


class MemoryJournal:
    """One master's view of `records`, which masters may share."""

    name = "memory"

    def __init__(self, records):
        self._records, self._seen = records, 0

    def read(self):
        return self.news()[0]

    def news(self):
        bodies, self._seen = self._records[self._seen :], len(self._records)
        return bodies, False

    def append(self, records):
        self._records += records
        self._seen = len(self._records)

    def close(self):
        pass


def speeds_edit(speeds, kind=XmlEdit):
    return kind(etree.fromstring(f"<config>{ports(speeds)}</config>"))


class InnerMaster(Chassis):
    def admin(self, session=1):
        return self.management.caller("admin", session, None, None, None)

    async def edit(self, edit, target=Datastore.RUNNING, session=1):
        return await self.management.edit(self.admin(session), target, edit, dry_run=False)

    async def speeds(self, source=Datastore.RUNNING):
        data = await self.management.read(self.admin(2), source, Query())
        found = etree.fromstring(f"<data>{''.join(await data.xml())}</data>").iter("{*}port")
        return {port.findtext("{*}name"): int(port.findtext("{*}speed")) for port in found}


@asynccontextmanager
async def inner_master(path, journal, *models):
    directory, store = Directory(path), Store(journal)
    directory.create()
    master = InnerMaster(store, directory, Settings(modules=tuple(map(str, (MODEL, *models)))))
    try:
        yield master
    finally:
        master.confirmation.suspend()
        await store.close()
