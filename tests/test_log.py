from forecastle import log


def test_a_warning_of_an_inner_block_is_not_repeated_by_the_outer_one(caplog):
    with log.without_repeats():
        for _ in range(2):
            with log.without_repeats():
                log.warning("Check the unit.")
        log.warning("Check the unit.")
    assert caplog.messages == ["Check the unit."]
