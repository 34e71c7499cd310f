from tests.compatibility import slow
from tests.compatibility.facts import RELEASES, assert_kept


def test_up_demo_and_reproduce_give_what_they_gave(tmp_path):
    offered = list(slow.facts(tmp_path))
    for release in RELEASES:
        assert_kept(release / "slow.txt", offered)
