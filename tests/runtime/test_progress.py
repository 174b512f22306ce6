import contextlib
import io
import pty

from fbdist.runtime.progress import progress_for


def show(stream, tasks):
    progress = progress_for(stream)
    progress.start("orientation", 2, tasks, 1e6)
    for _ in range(2, tasks):
        progress.advance()
    progress.stop()


def everything_on(screen):
    """A terminal passes text on in pieces. Once it is closed and drained, Linux answers with an error."""
    shown = b""
    with open(screen, "rb", buffering=0) as pieces, contextlib.suppress(OSError):
        while piece := pieces.read(2**16):
            shown += piece
    return shown.decode()


def test_a_log_gets_few_plain_lines():
    show(log := io.StringIO(), 1000)
    first, last = log.getvalue().splitlines()
    assert first.endswith("orientation: 2/1000") and "1000/1000" in last and "Mvox/s" in last
    assert "\x1b" not in log.getvalue()


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with open(terminal, "w", encoding="utf-8") as stream:
        show(stream, 5)
    shown = everything_on(screen)
    assert "━" in shown and "5/5" in shown
