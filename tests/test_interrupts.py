"""Ctrl-C, sent as a real signal, always ends in KeyboardInterrupt."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from sksmsn._utils.interrupts import check_interrupt, defer_interrupts, interruptibly

pytestmark = [
    pytest.mark.lengthy,
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
]

CHILD = """
import signal, sys, time, traceback, warnings
from scipy.special import expit
from sksmsn import SMSNNLMERegressor, curves, datasets, inference, model_selection

signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
X, y = datasets.load_orange(return_X_y=True)
def make(eta=curves.logistic):
    return SMSNNLMERegressor(eta, init=[190, 720, 350], random=[0], group_col="Tree")
fitted, in_python = make().fit(X, y), make(lambda p, X: p[0] * expit((X[:, 0] - p[1]) / p[2]))
JOBS = {
    "fit": lambda: make().fit(X, y),
    "python": lambda: in_python.fit(X, y),
    "exact": lambda: make().set_params(likelihood="exact").fit(X, y),
    "summary": fitted.summary,
    "compare": lambda: model_selection.compare_distributions(fitted, X, y, verbose=0),
    "bootstrap": lambda: inference.bootstrap(fitted, n_resamples=3),
}
def lost(error):
    # Python drops a signal that lands in a finaliser, which between jobs is not our doing.
    global missed
    missed = not any(frame.name == "deferring" for frame in traceback.extract_stack())
sys.unraisablehook = lost
for job in JOBS.values():
    job()
for name in sys.stdin:
    try:
        missed = False
        print("ready", flush=True)
        end = time.monotonic() + 20
        while time.monotonic() < end:
            JOBS[name.strip()]()
            if missed:
                raise KeyboardInterrupt
        print("ignored", flush=True)
    except BaseException as error:
        print(type(error).__name__, flush=True)
"""


def test_a_signal_stops_every_kind_of_job():
    rng, pipes = np.random.default_rng(0), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", CHILD], text=True, bufsize=1, **pipes) as child:
        for job in ["fit", "python", "exact", "summary", "compare", "bootstrap"] * 30:
            child.stdin.write(job + "\n")
            assert child.stdout.readline() == "ready\n"
            time.sleep(rng.uniform(0.005, 0.03))
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "KeyboardInterrupt\n", job


ENDLESS = """
import signal, sys
import pandas as pd
from sksmsn import SMSNNLMERegressor, curves

signal.signal(signal.SIGINT, signal.default_int_handler)
def spring(t, A, w):
    return A[1], -w * w * A[0]
curve = curves.ode(spring, lambda A: A[0], 2, lambda: (1.0, 0.0), max_steps=10**15)
X = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [1.0, 2, 1, 3]})
model = SMSNNLMERegressor(curve, init={"w": 1}, distribution="normal", group_col="ID", n_jobs=2)
model.fit(X, [0.5, -0.4, 0.6, -0.9])
before = model.predict(X)
late = X.assign(TIME=X["TIME"] * 1e12)
JOBS = {
    "evaluate": lambda: curves.evaluate(curve, late, {"w": 1}),
    "predict": lambda: model.predict(late),
    "in a helping thread": lambda: model.predict(pd.concat([X[:2]] * 5000 + [late[2:]])),
}
for name in sys.stdin:
    try:
        print("ready", flush=True)
        JOBS[name.strip()]()
    except KeyboardInterrupt:
        print("stopped", (model.predict(X) == before).all(), flush=True)
"""


def test_a_signal_stops_a_solve_that_would_never_end():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], text=True, bufsize=1, **pipes) as child:
        for job in ("evaluate", "predict", "in a helping thread"):
            child.stdin.write(job + "\n")
            assert child.stdout.readline() == "ready\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            guard = threading.Timer(60, child.kill)  # so that a deaf child fails, and does not hang
            guard.start()
            assert child.stdout.readline() == "stopped True\n", job
            guard.cancel()


@pytest.fixture
def handler():
    """Yield a function that sets the handler of SIGINT, for the length of a test."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda new: signal.signal(signal.SIGINT, new)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("checks", [True, False])
def test_a_signal_waits_for_a_safe_point(handler, checks):
    reached = []

    @defer_interrupts
    def job():
        signal.raise_signal(signal.SIGINT)
        reached.append("kernel")
        if checks:
            check_interrupt()
            reached.append("beyond")

    with pytest.raises(KeyboardInterrupt):
        job()
    assert reached == ["kernel"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_slow_curve_is_stopped_at_once_and_cannot_swallow_the_signal(handler):
    reached = []

    def curve():
        try:
            signal.raise_signal(signal.SIGINT)
            reached.append("beyond")
        except BaseException:
            reached.append("swallowed")

    with pytest.raises(KeyboardInterrupt):
        defer_interrupts(lambda: interruptibly(curve))()
    assert reached == ["swallowed"]


def test_a_programs_own_handler_is_respected(handler):
    heard = []
    handler(lambda number, frame: heard.append(number))
    assert defer_interrupts(lambda: (signal.raise_signal(signal.SIGINT), check_interrupt(), 1))()[2]
    assert heard == [signal.SIGINT]
