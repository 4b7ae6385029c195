"""Ctrl-C ends a command promptly, even while compiled code is running."""

import os
import signal
import socket
import sys
import threading
import time

INTERRUPTED, EXIT_CODE = "Interrupted. An ensemble with --out carries on if you run the same command.", 130
GRACE_SECONDS = 1.0


def exit_soon_after_interrupt() -> None:
    """For a process of our own, from its main thread.

    Python raises KeyboardInterrupt only between calls of compiled code, and drops one that is raised in a finaliser.
    So a thread hears of the signal too. It ends the process, unless the command has ended in its usual way by then.
    """
    reader, writer = socket.socketpair()  # Windows takes no pipe here
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(GRACE_SECONDS)
            try:
                show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""  # a progress bar hides it
                os.write(2, f"{show_cursor}Error: {INTERRUPTED}\n".encode())
            finally:
                os._exit(EXIT_CODE)

    threading.Thread(target=watch, daemon=True).start()
