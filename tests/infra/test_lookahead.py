import threading
from dataclasses import replace
from functools import partial

import pytest

from pipeline.connectors.files.simulated import simulated_log
from pipeline.forecasting.models.model_file import untrained
from pipeline.infra.lookahead import ahead
from pipeline.jobs import replay
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.engine import Engine


def test_the_next_item_is_made_while_the_last_is_in_use():
    second_made = threading.Event()

    def items():
        yield 0
        second_made.set()
        yield b""

    made = ahead(items())
    assert next(made) == 0
    assert second_made.wait(60)
    assert list(made) == [b""]


def test_an_error_comes_after_the_items_before_it():
    made = ahead(1 // number for number in (1, 0))
    assert next(made) == 1
    with pytest.raises(ZeroDivisionError):
        next(made)


def test_the_later_stages_give_the_same_however_far_the_engine_has_run_ahead(monkeypatch):
    config = replace(Settings().engine(), stories=True, groups=True)

    def results(lookahead):
        with simulated_log(worded=True) as log:
            log.batches = partial(log.batches, 2000)
            made = replay.outputs(
                Engine(config, untrained(config)), log, True, [], lookahead=lookahead
            )
            return [([p.lines() for p in one.pages], one.stories, one.groups) for one in made]

    monkeypatch.setattr(replay, "ahead", lambda steps: (step for step in list(steps)))
    in_turn = results(False)
    assert all(map(any, zip(*in_turn, strict=True)))
    assert results(True) == in_turn
