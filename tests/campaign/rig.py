"""Two masters, each with its own way to etcd, and their cards."""

import json
from contextlib import ExitStack, closing, contextmanager, suppress
from urllib.parse import urlsplit

from backplane.directory import Directory
from master.redundancy.election import Election
from master.redundancy.etcd import Etcd, Unreachable
from tests.campaign.relay import Relay
from tests.harness import Chassis, Wire, wait_for
from tests.harness.cued_card import CuedCard
from tests.harness.etcd import EtcdCluster

MASTERS = ("m1", "m2")


@contextmanager
def running(root, *arguments, members=3, cards=("a", "b"), etcd_options=(), card_arguments=()):
    """Each master is given `arguments`."""
    with ExitStack() as stack:
        cluster = stack.enter_context(EtcdCluster(root / "etcd", members, options=etcd_options))
        etcd = stack.enter_context(closing(Etcd(cluster.settings())))
        relays = {
            name: [stack.enter_context(closing(Relay(urlsplit(url).port))) for url in cluster.urls]
            for name in MASTERS
        }
        rig = Rig(stack.enter_context(Chassis(root)), cluster, etcd, relays, arguments)
        for name in MASTERS:
            rig.start(name)
            wait_for(rig.has_endpoints, "the first master to make the keys")
        rig.cards = {name: CuedCard(rig.chassis, name, *card_arguments).start(wait=False) for name in cards}
        rig.settle()
        yield rig


class Rig:
    def __init__(self, chassis, cluster, etcd, relays, arguments):
        self.chassis, self.cluster, self.etcd, self.relays = chassis, cluster, etcd, relays
        self.cards, self._arguments = {}, arguments

    def start(self, name):
        if name in self.cards:
            self.cards[name].start(wait=False)
            return
        config = self.chassis.root / f"{name}.toml"
        config.write_text(f"[etcd]\nendpoints = {json.dumps([relay.url for relay in self.relays[name]])}\n")
        self.chassis.start(name, "master", "--name", name, "--config", config, "--port", 0, *self._arguments)

    def check_alive(self):
        for name, process in self.chassis.processes.items():
            assert process.poll() is None, f"{name} ended by itself:\n{self.chassis.log(name)[-2000:]}"

    def has_endpoints(self):
        self.check_alive()
        return (self.chassis.directory / "endpoints.json").exists()

    def view(self):
        with suppress(Unreachable):
            return Election(self.etcd, "/cardcage/").view()

    def active(self):
        view = self.view()
        return view and view.members.get(view.leader)

    def roles(self):
        """The active master and the standby, once both are there."""

        def both():
            self.check_alive()
            view, pids = self.view(), {self.chassis.processes[name].pid for name in MASTERS}
            return view and view.leader and {one.pid for one in view.members.values()} == pids and view

        view = wait_for(both, "an active master and a standby")
        return view.members.pop(view.leader), *view.members.values()

    def connect(self, member):
        key = str(Directory.find(self.chassis.directory).admin_key)
        return closing(Wire.ssh(member.host, member.port, "admin", key).greet())

    def settle(self):
        def in_sync():
            with self.connect(self.roles()[0]) as wire:
                states = wire.get("/cardcage/status/sub-agent/state").iter("{*}state")
                return [state.text for state in states] == ["in-sync"] * len(self.cards)

        wait_for(in_sync, "every card to be in sync")
