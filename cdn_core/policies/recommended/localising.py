"""Keeping a content in the viewer's own zone, while it comes from a holder in another.

The bytes cross between the zones anyway. So a server of the viewer's zone can pull them through and
keep them, at no cost but its stream, its victims and any bytes that the viewer did not ask for. The
value rule decides whether that pays. Such a copy takes no tokens from the copy budget, but a budget
of 0 turns it off.
"""

from cdn_core.compiled.jit import outlined
from cdn_core.engine.events import may_be_kept_nearer
from cdn_core.engine.hooks import ADMIT, is_hooked
from cdn_core.engine.memory import Memory, shared
from cdn_core.engine.moves import pull_through_from_peer
from cdn_core.engine.scope import narrow, widen
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, THROUGH, WITHIN, State
from cdn_core.policies.recommended.value_rule import ValueRule, plan_pull_through, unasked_share
from cdn_core.policies.recommended.zone_value import crossing_cost


class Localising(Memory):
    rule = shared(ValueRule)


def on_hit(st: State, own: Localising, r: int) -> None:
    is_plain_hit = st.request.through_server == NOBODY
    if st.config.is_zoned and is_plain_hit and may_be_kept_nearer(st, server_of(st, r)):
        _keep_if_worthwhile(st, own.rule, content_of(st, r), server_of(st, r))


@outlined
def _keep_if_worthwhile(st: State, rule: ValueRule, c: int, peer: int) -> None:
    # Where a user's policy answers `admit`, the engine has asked it already.
    if rule.budget.settings.share == 0 or st.config.copy_source != THROUGH or is_hooked(st, ADMIT):
        return
    narrow(st, WITHIN, st.request.destination)
    if plan_pull_through(st, rule, c, crossing_cost(st) * unasked_share(st, c)):
        pull_through_from_peer(st, rule.placement.best.server, c, peer)
        rule.values.contents[c].stale_at = 0
    widen(st)
