from pipeline.worker.services import Services


def test_small_batches_take_turns_but_never_wait_for_a_slow_one():
    services = Services(*[None] * 7)
    with services.lane(10**6):
        assert not services._lane.locked()
    with services.lane(1):
        with services.lane(1):  # It would wait for ever, if there were no limit.
            pass
        assert services._lane.locked()
    assert not services._lane.locked()
