"""Letting a lead keep the slices that it passes on from peers, where that spares streams.

A slice from a peer takes a stream on the peer as well as on the lead. A fleet whose contents are
scattered therefore runs out of streams at half the load. The slice's bytes pass through the lead
anyway, so keeping it there costs only the victims, and takes no tokens from the copy budget. It is
kept if it should save more than they would: the losses that any new replica saves, and a peer's
stream in each later response that the same server leads. A budget of 0 turns this off.
"""

from cdn_core.compiled.jit import outlined
from cdn_core.engine.leads import belongs_on_lead
from cdn_core.engine.memory import Memory, shared
from cdn_core.engine.moves import may_move, may_take, pull_through_from_peer
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, THROUGH, State
from cdn_core.policies.recommended.copy_budget import CopyBudget
from cdn_core.policies.recommended.placement_search import (
    PlacementSearch,
    pay_for_victims,
    plan_placement_on,
)
from cdn_core.policies.recommended.relay_cost import note_led, stream_cost
from cdn_core.policies.recommended.replica_value import appraisal_of
from cdn_core.policies.recommended.value_rule import SHORTEST_LIFE
from cdn_core.policies.recommended.zone_value import saving_on

LEAST_PROFIT = 0.05
"""A slice is kept only if that should save this many requests. Less gathers contents before streams
are scarce, and has an idle fleet write replicas that it never needs."""


class Gathering(Memory):
    placement = shared(PlacementSearch)
    budget = shared(CopyBudget)


def on_hit(st: State, own: Gathering, r: int) -> None:
    s, request = server_of(st, r), st.request
    if s == request.lead or (request.lead == NOBODY and request.has_more):
        note_led(own.placement.relays, r)
    elif request.lead != NOBODY and request.through_server == NOBODY:
        _keep_if_worthwhile(st, own, content_of(st, r), s)


@outlined
def _keep_if_worthwhile(st: State, own: Gathering, c: int, peer: int) -> None:
    lead, values = st.request.lead, own.placement.values
    is_allowed = own.budget.settings.share > 0 and st.config.copy_source == THROUGH and may_move(st)
    if not (is_allowed and belongs_on_lead(st, c) and may_take(st, lead, c)):
        return
    appraisal = appraisal_of(st, values, c)
    saving = saving_on(st, values, c, lead) + stream_cost(values) / (st.contents[c].replicas + 1)
    life = max(appraisal.lifetime, SHORTEST_LIFE)
    profit = plan_placement_on(st, own.placement, c, lead, appraisal.rate * saving, life)
    if profit > LEAST_PROFIT and pay_for_victims(st, own.placement, c):
        pull_through_from_peer(st, lead, c, peer)
