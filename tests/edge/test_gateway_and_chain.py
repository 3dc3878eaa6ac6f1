"""A whole gateway on a chain whose validators change."""

from tests.edge.test_gateway import SLOT, meter, report


def test_lines_are_verified_across_an_added_and_a_removed_validator(rig):
    node = rig.bench.node
    meter(rig, 400, 250)
    rig.bench.publish()
    for number, (key, add, energy_wh) in enumerate([(node.candidates[0], True, 400), (node.founders[0], False, 250)]):
        node.vote(key, add)
        assert (key.address in node.current()) == add
        report(rig, rig.bench.settle(SLOT + number, [], [energy_wh, 0, 0])[:1], first=number)
    assert rig.states() == ["verified", "verified"]
