"""The campaign. A seed picks the faults, their victims and their moments; the kernel picks the rest."""

import itertools
import random
import signal
from collections import defaultdict
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

from master.redundancy.etcd import Etcd, Unreachable, get
from master.settings import EtcdSettings
from tests.campaign import table
from tests.campaign.load import CLIENTS, Load, broken_promises
from tests.campaign.rig import running
from tests.harness import wait_for
from tests.harness.cued_card import stored_speeds

KINDS = [
    *itertools.product(("kill", "freeze"), ("master", "card", "etcd")),
    ("cut", "master"),
    ("trip", "card"),
]


@contextmanager
def _struck(rig, how, name):
    if how == "kill":
        rig.chassis.kill(name)
        yield
        rig.start(name)
    elif how == "trip":  # it dies with a commit on its hardware that it has neither reported nor saved
        rig.cards[name].cue("apply", "die")
        wait_for(lambda: rig.chassis.processes[name].poll() is not None, "the card to die in its apply")
        yield
        rig.start(name)
    elif how == "freeze":
        rig.chassis.processes[name].send_signal(signal.SIGSTOP)
        yield
        rig.chassis.processes[name].send_signal(signal.SIGCONT)
    else:
        for relay in rig.relays[name]:
            relay.cut()
        yield
        for relay in rig.relays[name]:
            relay.mend()


def _await_commits(load, count=2 * CLIENTS):
    """By default, more than can have been under way."""
    goal = len(load.acknowledged) + count
    wait_for(lambda: len(load.acknowledged) >= goal, "commits to go on")


def _master(rig, load, how, chance):
    name = rig.roles()[0].name
    with _struck(rig, how, name):
        wait_for(lambda: (active := rig.active()) and active.name != name, "the standby to take over")
        _await_commits(load)


def _card(rig, load, how, chance):
    failed = load.failures
    name = chance.choice("ab" if how == "trip" else "abbc")  # `c` has no part in the commits of ports
    with _struck(rig, how, name):
        wait_for(lambda: load.failures > failed, "a commit to fail")
        if name == table.FOLLOWER:
            load.await_table_edits(1)


def _leads(url):
    with closing(Etcd(EtcdSettings((url,)))) as etcd, suppress(Unreachable):
        status = etcd.call("maintenance/status", {})
        return status.get("leader") == status["header"]["member_id"]


def _etcd(rig, load, how, chance):
    """Mostly etcd's own leader, whose loss stops every member for a while."""
    cluster = rig.cluster
    leader = wait_for(lambda: next(filter(_leads, cluster.urls), None), "etcd to have a leader")
    member = (cluster.urls.index(leader) + chance.choice((0, 0, 0, 0, 1, 2))) % len(cluster.urls)
    strike, mend = (cluster.kill, cluster.start) if how == "kill" else (cluster.freeze, cluster.thaw)
    strike(member)
    _await_commits(load)
    mend(member)

    def is_back():
        with closing(Etcd(EtcdSettings((cluster.urls[member],)))) as etcd, suppress(Unreachable):
            return etcd.transact([], [get("/")]).held

    wait_for(is_back, "etcd's member to return")


def campaign(root, seed, faults):
    """One fault at a time, and every kind once before any comes again."""
    chance, pauses = random.Random(seed), defaultdict(list)
    rounds = (chance.sample(KINDS, len(KINDS)) for _ in itertools.count())
    with running(
        root, "--card-timeout", 2, cards=table.CARDS, card_arguments=("--load", table.MODULE)
    ) as rig:
        with Load(rig) as load:
            log = table.TableLog(rig, load)
            for how, what in itertools.islice(itertools.chain.from_iterable(rounds), faults):
                log.await_calm_round()
                _await_commits(load, chance.randint(1, 10))
                since = len(load.times) - 1
                {"master": _master, "card": _card, "etcd": _etcd}[what](rig, load, how, chance)
                rig.roles()
                _await_commits(load)
                gaps = (b - a for a, b in itertools.pairwise(load.times[since:]))
                pauses[f"{how} {what}"].append(max(gaps))
        rig.settle()
        active, standby = rig.roles()
        with rig.connect(active) as wire, rig.connect(standby) as follower:
            wire.rpc("<lock><target><running/></target></lock>")  # no unanswered commit may land from here on
            stored = stored_speeds(wire)
            applied = {name: card.speeds for name, card in rig.cards.items()}
            shared, changes = table.stored_table(wire), log.changes
            wait_for(
                lambda: (stored_speeds(follower), table.stored_table(follower)) == (stored, shared),
                "the standby to hold the same",
            )
        broken = broken_promises(load.acknowledged, stored, applied)
        broken += load.blocked + table.broken_table_promises(changes, log.calm, shared)
    return SimpleNamespace(load=load, pauses=pauses, broken=broken, calm_changes=len(log.calm))
