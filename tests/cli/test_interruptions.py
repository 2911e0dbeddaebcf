"""Progress on a terminal, and Ctrl-C, with each command in a process of its own."""

import json
import os
import re
import select
import signal

import numpy as np
import pytest

from tests.conftest import start

pty = pytest.importorskip("pty")
RNG = np.random.default_rng(3)
A = RNG.standard_normal((200, 150))
Y = A @ RNG.standard_normal(150) / 10 + RNG.standard_normal(200)
COMMANDS = {
    "solve": ["--solver", "exact", "--lambda0", 1],
    "path": ["--solver", "exact", "--lambda0", 1],
    "select": ["--criterion", "aic", "--no-intercept"],
}


def interrupted(folder, *arguments):
    """Press Ctrl-C once the terminal has shown a gap and the time left."""
    screen, terminal = pty.openpty()
    with start(*arguments, stderr=terminal) as process:
        os.close(terminal)
        try:
            shown = b""
            while not re.search(rb"best (J0|AIC) -?\d.*, gap \d.*, \d+ min \d+ s left", shown):
                assert select.select([screen], [], [], 600)[0], shown
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            out = process.communicate(timeout=60)[0]
        finally:
            process.kill()
            os.close(screen)
    assert process.returncode == 130
    return out, json.loads((folder / "m.json").read_text())


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("command", COMMANDS)
def test_ctrl_c_keeps_the_best_model_and_its_bound(command, as_json, tmp_path):
    np.savez(tmp_path / "d.npz", A=A, y=Y)
    flags = [*COMMANDS[command], "--time-limit", 600, "--output", tmp_path / "m.json", *["--json"] * as_json]
    out, saved = interrupted(tmp_path, command, tmp_path / "d.npz", *flags)
    x = np.array((saved["models"][-1] if command == "path" else saved)["x"])
    claim = saved["results"][-1] if command == "path" else saved
    squares, size = np.sum((A @ x - Y) ** 2), np.count_nonzero(x)
    value = 200 * np.log(squares / 200) + 2 * size if command == "select" else squares / 2 + size
    assert saved["status"] == "stopped" and size > 0
    assert claim["score" if command == "select" else "j0"] == pytest.approx(value) and claim["lower_bound"] < value
    if as_json:
        assert json.loads(out).items() <= saved.items()
    else:
        assert f"{claim['lower_bound']:.10g}" in out
