import pytest

from cdn_core.protocol.tickets import Doorkeeper, ForgedError, Signer, Ticket, clock_ms

SIGNER = Signer("token")


def ticket_for(door, **changes):
    return Ticket(door.session, 3, 1, int(clock_ms()), 5000, 100, "hit", "abc")._replace(**changes)


def test_a_ticket_admits_once():
    door = Doorkeeper(SIGNER)
    ticket = ticket_for(door)
    text = SIGNER.sign(ticket, "a/é b")
    assert door.admit(text, "a/é b") == ticket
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
