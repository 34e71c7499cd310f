import pytest

from cdn_core.protocol.edge_keys import Identity, invited_by, key_of
from cdn_core.protocol.tickets import ForgedError, Signer, Ticket, TicketVerifier, clock_ms

SIGNER = Signer("token")


def ticket_for(verifier, **changes):
    ticket = Ticket(
        verifier.session, 3, 1, int(clock_ms()), 5000, 100, 0, 7, 9, 0, "hit", "abc", ""
    )
    return ticket._replace(**changes)[:-1]


def admit(verifier, text, content):
    ticket = verifier.verify(text, content)
    return ticket if verifier.admit(ticket, text) else None


def verifier_of(*who):
    signer = Signer(key_of(Identity(*who), SIGNER))
    return signer, TicketVerifier(signer)


def test_a_ticket_admits_once():
    verifier = TicketVerifier(SIGNER)
    ticket = ticket_for(verifier)
    text = SIGNER.sign(ticket, "a/é b")
    assert admit(verifier, text, "a/é b") == (*ticket, "")
    assert admit(verifier, text, "a/é b") is None


@pytest.mark.parametrize("changes", [{"lifetime": -10}, {"audience": "0123"}])
def test_an_expired_or_misdirected_ticket_admits_nobody(changes):
    verifier = TicketVerifier(SIGNER)
    assert admit(verifier, SIGNER.sign(ticket_for(verifier, **changes), "a"), "a") is None


def test_a_ticket_cannot_be_altered_or_moved_or_made_without_the_token():
    verifier = TicketVerifier(SIGNER)
    text = SIGNER.sign(ticket_for(verifier), "a")
    for forged, content in [
        (text, "b"),
        (text.replace(".5000.100.", ".5000.0."), "a"),
        (Signer("guess").sign(ticket_for(verifier), "a"), "a"),
        ("", "a"),
        ("é.é", "a"),
    ]:
        with pytest.raises(ForgedError):
            admit(verifier, forged, content)


def test_a_key_signs_for_its_own_edge_alone():
    signer, own = verifier_of("ann", "http://ann.example", "1")
    assert admit(own, signer.sign(ticket_for(own), "a"), "a")
    others = verifier_of("ann"), verifier_of("bob"), verifier_of("ann", "http://ann.example", "2")
    for verifier in (TicketVerifier(SIGNER), *(verifier for _, verifier in others)):
        with pytest.raises(ForgedError):
            admit(verifier, signer.sign(ticket_for(verifier), "a"), "a")


def test_a_fallback_is_good_once_and_only_as_it_was_issued():
    (signer, edge), center = verifier_of("ann"), TicketVerifier(SIGNER)

    def fallback_of(**changes):
        now = center.session, int(clock_ms())
        return admit(
            edge, SIGNER.sign_for(signer, *now, ticket_for(edge, **changes), "a"), "a"
        ).fallback

    fallback = fallback_of()
    signature, _, body = fallback.partition(".")
    for forged, content in [
        (f"refused.{fallback}", "b"),
        (f"seed.{fallback}", "a"),
        (f"refused.{fallback.replace('.3.1.', '.3.2.')}", "a"),
        (f"{body}.{signature}", "a"),
        (f"rest.{fallback_of(purpose='copy')}", "a"),
    ]:
        with pytest.raises(ForgedError):
            admit(center, forged, content)
    ticket = admit(center, f"rest.{fallback}", "a")
    assert (ticket.purpose, ticket.version, ticket.asked) == ("rest", "abc", 0)
    assert admit(center, f"refused.{fallback}", "a") is None


def test_a_key_cannot_be_moved_to_another_name_or_address():
    ann = Identity("ann", "http://ann.example", "1")
    key = key_of(ann, SIGNER)
    assert invited_by(f"Bearer {key}", SIGNER) == ann
    assert invited_by(f"Bearer {key}", Signer("another token")) is None
    for other in (ann._replace(name="bob"), ann._replace(address="http://bob.example")):
        moved = key_of(other, SIGNER)[:-32] + key[-32:]
        assert invited_by(f"Bearer {moved}", SIGNER) is None


def test_the_cluster_recognises_any_holders_ticket_but_none_that_an_edge_has_made():
    signer, edge = verifier_of("ann")
    for_edge = SIGNER.sign_for(signer, "0f", 0, ticket_for(edge), "a")
    for genuine in (for_edge, SIGNER.sign(ticket_for(edge), "a")):
        assert SIGNER.verify_any(genuine, "a").audience == edge.session
    for forged, content in [
        (for_edge, "b"),
        (signer.sign(ticket_for(edge), "a"), "a"),
        (signer.sign_for(signer, "0f", 0, ticket_for(edge), "a"), "a"),
        ("rest.", "a"),
    ]:
        with pytest.raises(ForgedError):
            SIGNER.verify_any(forged, content)
