from torchgp.records import History, Stop, StopReason


def test_a_training_that_goes_on_keeps_its_earlier_stages():
    ended = Stop(StopReason.SCHEDULE_ENDED, " 3 steps")
    first = History("neighbours then groups", (5.0, 4.0, 3.0), ended, 2.0, failed_steps=1, stages=(("groups", 2),))
    later = History("groups then exact", (2.0, 1.0), Stop(StopReason.OUT_OF_TIME), 0.5, stages=(("exact", 1),))
    assert first.followed_by(later) == History(
        "neighbours then groups then groups then exact",
        (5.0, 4.0, 3.0, 2.0, 1.0),
        later.stop,
        seconds=2.5,
        failed_steps=1,
        stages=(("groups", 2), ("groups", 3), ("exact", 4)),
    )
