import pytest

from cdn_core.protocol.keys import Identity, invited_by, key_of
from cdn_core.protocol.tickets import Doorkeeper, ForgedError, Signer, Ticket, clock_ms

SIGNER = Signer("token")


def ticket_for(door, **changes):
    ticket = Ticket(door.session, 3, 1, int(clock_ms()), 5000, 100, "hit", "abc")
    return ticket._replace(**changes)[:-1]


def door_of(*who):
    signer = Signer(key_of(Identity(*who), SIGNER))
    return signer, Doorkeeper(signer)


def test_a_ticket_admits_once():
    door = Doorkeeper(SIGNER)
    ticket = ticket_for(door)
    text = SIGNER.sign(ticket, "a/é b")
    assert door.admit(text, "a/é b") == (*ticket, "")
    assert door.admit(text, "a/é b") is None


@pytest.mark.parametrize("changes", [{"lifetime": -10}, {"audience": "0123"}])
def test_an_expired_or_misdirected_ticket_admits_nobody(changes):
    door = Doorkeeper(SIGNER)
    assert door.admit(SIGNER.sign(ticket_for(door, **changes), "a"), "a") is None


def test_a_ticket_cannot_be_altered_or_moved_or_made_without_the_token():
    door = Doorkeeper(SIGNER)
    text = SIGNER.sign(ticket_for(door), "a")
    for forged, content in [
        (text, "b"),
        (text.replace(".100.hit", ".0.hit"), "a"),
        (Signer("guess").sign(ticket_for(door), "a"), "a"),
        ("", "a"),
        ("é.é", "a"),
    ]:
        with pytest.raises(ForgedError):
            door.admit(forged, content)


def test_a_key_signs_for_its_own_edge_alone():
    signer, own = door_of("ann", "http://ann.example", "1")
    assert own.admit(signer.sign(ticket_for(own), "a"), "a")
    others = door_of("ann"), door_of("bob"), door_of("ann", "http://ann.example", "2")
    for door in (Doorkeeper(SIGNER), *(door for _, door in others)):
        with pytest.raises(ForgedError):
            door.admit(signer.sign(ticket_for(door), "a"), "a")


def test_a_spare_is_good_once_and_only_as_it_was_issued():
    (signer, edge), center = door_of("ann"), Doorkeeper(SIGNER)

    def spare_of(**changes):
        now = center.session, int(clock_ms())
        return edge.admit(SIGNER.sign_for(signer, now, ticket_for(edge, **changes), "a"), "a").spare

    spare = spare_of(version="abc~5~head")
    signature, _, body = spare.partition(".")
    for forged, content in [
        (f"refused.{spare}", "b"),
        (f"seed.{spare}", "a"),
        (f"refused.{spare.replace('.3.1.', '.3.2.')}", "a"),
        (f"{body}.{signature}", "a"),
        (f"rest.{spare_of(purpose='copy')}", "a"),
    ]:
        with pytest.raises(ForgedError):
            center.admit(forged, content)
    ticket = center.admit(f"resume.{spare}", "a")
    assert (ticket.purpose, ticket.version) == ("rest", "abc")
    assert center.admit(f"refused.{spare}", "a") is None


def test_a_key_cannot_be_moved_to_another_name_or_address():
    ann = Identity("ann", "http://ann.example", "1")
    key = key_of(ann, SIGNER)
    assert invited_by(f"Bearer {key}", SIGNER) == ann
    assert invited_by(f"Bearer {key}", Signer("another token")) is None
    for other in (ann._replace(name="bob"), ann._replace(address="http://bob.example")):
        moved = key_of(other, SIGNER)[:-32] + key[-32:]
        assert invited_by(f"Bearer {moved}", SIGNER) is None
