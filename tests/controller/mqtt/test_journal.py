import tracemalloc

from hypothesis import given, settings
from hypothesis import strategies as st

from controller.mqtt.journal import MESSAGE_VALUES, Journal
from controller.mqtt.metric import DataType, Metric

METRICS = [Metric(f"m{n}", DataType.DOUBLE) for n in range(MESSAGE_VALUES // 2)]
BORN = frozenset(METRICS)


def values(batches):
    return [item for changes in batches for item in changes.items()]


def all_missed(journal, born=BORN):
    return [item for batches in iter(lambda: journal.take_missed(born), []) for item in values(batches)]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from([1, 3, len(METRICS), "round", "lost round", "rebirth"]), max_size=25))
def test_whatever_is_lost_a_host_gets_every_change_and_never_an_old_one_as_current(steps):
    journal, truth, shown = Journal(), dict.fromkeys(METRICS, 0), {}
    happened, received = set(truth.items()), set()

    def deliver(current, historical=()):
        assert [value for _, value in historical] == sorted(value for _, value in historical)
        for metric, value in current:
            assert value >= shown.get(metric, 0)
            shown[metric] = value
        assert shown == truth
        received.update(current, historical)
        journal.forget(float("inf"))

    journal.record(truth)
    deliver(values([journal.birth(METRICS)]))
    for number, step in enumerate(steps, 1):
        if step == "round":
            deliver(values(journal.take_current(BORN)), values(journal.take_missed(BORN)))
        elif isinstance(step, int):
            journal.record(truth := truth | dict.fromkeys(METRICS[:step], number))
            happened.update(truth.items())
        else:
            if step == "lost round":
                journal.take_current(BORN)
                journal.take_missed(BORN)
                journal.take_back()
            deliver(values([journal.birth(METRICS)]))
    deliver(values(journal.take_current(BORN)), all_missed(journal))
    assert received == happened


def test_a_full_buffer_drops_the_oldest_and_says_how_many():
    tracemalloc.start()
    journal = Journal(most_bytes=200_000)
    for number in range(3000):
        journal.record({metric: number + n / 10 for n, metric in enumerate(METRICS[:6])})
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 200_000
    assert journal.birth(METRICS[:1]).values == (2999,)
    kept = [value for _, value in all_missed(journal, frozenset(METRICS[:1]))]
    assert len(kept) > 300
    assert kept == list(range(journal.take_dropped() // 6, 2999))
