from nsebus.receiver.failover import Failover


def test_the_wait_doubles_by_the_round_up_to_its_limit_and_starts_afresh_after_a_success():
    failover = Failover(["a:1", "b:1"], longest_wait=0.5)

    turns = [(failover.address, failover.move_on()) for _ in range(10)]
    failover.worked()

    assert turns[::2] == [("a:1", 0.1)] * 5
    assert turns[1::2] == [("b:1", wait) for wait in (0.1, 0.2, 0.4, 0.5, 0.5)]
    assert [failover.move_on(), failover.move_on()] == [0.1, 0.1]
