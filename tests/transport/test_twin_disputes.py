import pytest

from fieldmesh.model.errors import PeerError
from fieldmesh.transport.twins import MARK, Lineage, Twins, first_session

PATIENCE = 5.0


class Peer:
    """The node that judges, and lives that all have the id of its peer number 1."""

    def __init__(self):
        self.judge = Twins(Lineage(1, 1, 0.0), PATIENCE)

    def admits(self, life, now, linked=True):
        return self.judge.admits(1, first_session(life), linked=linked, now=now)

    def exchange(self, now, *running):
        """Gives the lives that are told to stop."""
        lives = {each.life: Twins(each, PATIENCE) for each in running}
        while self.judge.outbox:
            _, data = self.judge.outbox.pop(0)
            for life in lives.values():
                life.hear(0, data, now)
                while life.outbox:
                    self.judge.hear(1, life.outbox.pop()[1], now)
        return [life for life, each in lives.items() if each.named_by is not None]


@pytest.mark.parametrize("twin_life", [50, 200], ids=["its clock is behind", "its clock is right"])
@pytest.mark.parametrize("twin_holds", [False, True])
def test_the_one_that_has_run_for_less_time_is_the_twin(twin_life, twin_holds):
    peer, real, twin = Peer(), Lineage(100, 100, 0.0), Lineage(twin_life, twin_life, 60.0)
    holder, rival = (twin, real) if twin_holds else (real, twin)
    assert peer.admits(holder.life, 61) and not peer.admits(rival.life, 62)
    assert peer.exchange(62, real, twin) == [twin.life]
    assert peer.admits(real.life, 63) and peer.judge.changed == ([1] if twin_holds else [])
    assert not peer.admits(twin.life, 500, linked=False)


def test_a_restart_in_the_same_folder_need_not_wait_and_one_elsewhere_waits_for_the_holder():
    peer = Peer()
    assert peer.admits(100, 0) and not peer.admits(200, 1)
    assert not peer.exchange(1, Lineage(100, 200, 0.0)) and peer.admits(200, 1)
    assert not peer.admits(300, 2)
    peer.exchange(2, Lineage(300, 300, 1.5))
    peer.judge.tick(2 + PATIENCE - 1)
    assert not peer.admits(300, 6)
    peer.judge.tick(2 + PATIENCE + 1)
    assert peer.admits(300, 8) and not peer.judge.found


def test_a_late_frame_and_a_quick_restart_make_no_twin():
    peer = Peer()
    assert peer.admits(200, 0) and not peer.admits(100, 1)
    assert not peer.exchange(1, Lineage(100, 200, 0.0))
    assert not peer.admits(300, 2)
    assert not peer.exchange(2, Lineage(100, 300, 0.0))
    assert peer.admits(300, 2) and not peer.judge.found


def test_a_malformed_roll_is_refused():
    with pytest.raises(PeerError, match="malformed Roll"):
        Peer().judge.hear(1, MARK + b"\x81\xa4twin\xa1x", 0)
