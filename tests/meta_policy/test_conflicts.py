"""Who wins depends on who has entered, and never on the order."""

from random import Random

from meta_policy.conflicts import ConflictResolver, tie


def test_the_winners_are_those_of_a_contest_from_nothing():
    random, resolver, entered = Random(1), ConflictResolver(), {}
    for _ in range(2000):
        before = set(resolver.winners)
        for name in random.choices("abcdefghij", k=random.randint(1, 4)):
            if random.random() < 0.3:
                entered.pop(name, None)
                resolver.leave(name)
            else:
                entered[name] = (
                    random.randrange(5),
                    {s: random.randrange(2) for s in random.sample(range(6), 2)},
                )
                resolver.enter(name, *entered[name])
        taken, winners = {}, set()
        for name, (_, claims) in sorted(entered.items(), key=lambda item: (-item[1][0], item[0])):
            if all(taken.get(subject, outcome) == outcome for subject, outcome in claims.items()):
                taken |= claims
                winners.add(name)
        assert resolver.decide() >= before ^ winners
        assert resolver.winners == winners


def test_a_tie_needs_one_priority_and_two_outcomes():
    rules = [("a", 1, {"x": 1}), ("b", 1, {"x": 1}), ("c", 2, {"x": 2})]
    assert tie(rules) is None
    assert tie([*rules, ("d", 1, {"x": 2})]) == ("d", "a", "x")
