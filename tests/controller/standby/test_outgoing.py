import asyncio

from controller.standby.outgoing import Outgoing


def on_a_loop(test):
    async def run():
        unshared, heard = [], []
        test(Outgoing(unshared.append), unshared, heard)

    return lambda: asyncio.run(run())


@on_a_loop
def test_a_command_is_not_confirmed_by_a_write_that_began_before_it(outgoing, unshared, heard):
    outgoing.add("state", lambda: b"first", lambda shared: heard.append(("first", shared)))
    _, written = outgoing.take()
    outgoing.add("state", lambda: b"second", lambda shared: heard.append(("second", shared)))
    written()
    assert heard == [("first", True)]
    values, written = outgoing.take()
    written()
    assert (values["state"](), heard[1:], bool(outgoing)) == (b"second", [("second", True)], False)
    assert not any(unshared)


@on_a_loop
def test_a_stop_counts_as_unshared_from_its_failure_until_it_is_written(outgoing, unshared, heard):
    outgoing.add("state", bytes, heard.append)
    outgoing.failed()
    assert (heard, unshared) == ([False], [])
    _, written = outgoing.take()
    outgoing.add("state", lambda: b"tag", heard.append, stops=True)
    outgoing.failed()
    written()
    assert (heard, unshared) == ([False, False], [True])
    outgoing.take()[1]()
    assert unshared == [True, False]


@on_a_loop
def test_the_state_goes_before_the_learnt_demand_and_again_to_a_new_cluster(outgoing, *_):
    for name in ("demand/000", "demand/001", "memos", "state"):
        outgoing.add(name, bytes)
    batches = []
    while outgoing:
        values, written = outgoing.take()
        batches.append(list(values))
        written()
    assert batches == [["state", "memos"], ["demand/000"], ["demand/001"]]
    outgoing.add_missing(["memos", "demand/000", "demand/001"])
    assert list(outgoing.take()[0]) == ["state"]
