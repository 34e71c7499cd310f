import pytest

from cdn_core.engine import NOBODY
from cdn_core.policies.virtual import VirtualLosses, report
from tests.engine.building import engine_with


def situation(servers, slots, replicas, busy_holders, serving_it, busy_others, least=0.0):
    """Content 0 is on the first servers. Content 1 keeps the rest of the busy ones busy."""
    inventories = [range(0 if s < replicas else 1, slots + (s >= replicas)) for s in range(servers)]
    engine = engine_with(inventories, contents=slots + 1)
    for s in [*range(busy_holders), *range(replicas, replicas + busy_others)]:
        engine.resume_service(s, 0 if s < serving_it else 1)
    (own,) = (
        module.memory for module in engine.modules if isinstance(module.memory, VirtualLosses)
    )
    own.survey.least_surplus = least
    return report(engine, 0)


def test_a_case_worked_by_hand():
    # θ = 16/4 · 1/2 = 2, D = 10, λ = 2, Z = 2, so z* = 4. With min z* = 3:
    # p = 3/4 · (2 + 2)/10 · (2 + 4)/9 = 0.2
    terms = situation(20, 2, replicas=10, busy_holders=8, serving_it=2, busy_others=8, least=6)
    assert (terms.theta, terms.z_star) == (2, 4)
    assert terms.probability == pytest.approx(0.2)


def test_the_scarcest_content_is_not_thinned():
    # θ = 8/2 · 3/4 = 3, D = 7, λ = 1, Z = 1, so z* = 2 and p = (1 + 3)/7.
    terms = situation(10, 4, replicas=7, busy_holders=6, serving_it=1, busy_others=2, least=9)
    assert terms.probability == pytest.approx(4 / 7)


def test_there_is_none_above_z_star():
    # θ = 15/5 · 1/2 = 1.5, D = 8, λ = 4, so z* = 2.67, and Z = 3.
    terms = situation(20, 2, replicas=8, busy_holders=5, serving_it=4, busy_others=10)
    assert terms.probability == 0


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        pytest.param((10, 3, 5, 0, 0, 0), 0, id="no server is busy"),
        pytest.param((10, 3, 5, 5, 2, 5), 0, id="every server is busy"),
        pytest.param((10, 1, 5, 4, 4, 2), 4 / 5, id="one slot, so theta is 0"),
        pytest.param((10, 2, 4, 2, 2, 0), (2 + 1 / 8) / 4 * (2 + 2 / 8) / 3, id="theta below 1"),
        pytest.param((10, 2, 4, 4, 4, 1), 0, id="z* is 0"),
        pytest.param((10, 2, 0, 0, 0, 5), 0, id="no replica"),
    ],
)
def test_the_corners_give_a_probability(case, expected):
    assert situation(*case).probability == pytest.approx(expected)


def test_a_content_without_replicas_does_not_switch_them_off():
    engine = engine_with([[0, 1]] * 10 + [[1, 2]] * 10, contents=5)
    for s in [*range(8), *range(10, 18)]:
        engine.resume_service(s, 1)
    engine.limit_moves(0)
    for _ in range(2000):
        server, _ = engine.request(0, 0)
        assert server != NOBODY
        engine.release(server, 0, 0)
    # θ = 2 and p = 2/10 · 4/9 times a thinning of at most 1, which stays near 1 here.
    assert 0.5 < engine.virtual_losses / (2000 * 8 / 90) < 1.3
