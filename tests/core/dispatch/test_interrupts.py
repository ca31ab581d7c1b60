"""A handler that raises while the handlers are being exchanged."""

import signal

import pytest

from torchgl._core.dispatch import interrupts


@pytest.fixture
def raising():
    before = {n: signal.signal(n, signal.default_int_handler) for n in interrupts.SIGNALS}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", interrupts.SIGNALS)
@pytest.mark.parametrize("moment", range(4 * len(interrupts.SIGNALS)))
def test_a_signal_at_any_moment_is_raised_and_leaves_the_handlers_in_place(
    raising, monkeypatch, number, moment
):
    exchange, moments = interrupts._exchange, iter(range(100))

    def signalled(*arguments):
        if next(moments) == moment:
            signal.raise_signal(number)
        exchange(*arguments)
        if next(moments) == moment:
            signal.raise_signal(number)

    monkeypatch.setattr(interrupts, "_exchange", signalled)
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        pass
    assert {signal.getsignal(n) for n in interrupts.SIGNALS} == {signal.default_int_handler}
