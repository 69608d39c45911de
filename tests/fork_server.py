"""A Python that has imported the dependencies, and forks a `hawkes` command for each request.

It imports nothing of this project, so each command still loads its own modules in its own order,
and ends as an interpreter does. `commands.py` is its client.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys
import threading
from contextlib import suppress

DEPENDENCIES = """
aiohttp.web aiokafka.admin faust msgspec numba numba.cpython.hashing numpy prometheus_client
pyarrow.compute pyarrow.csv pyarrow.parquet redis.asyncio rich.console rich.progress rich.table
scipy.special typer typer._adapters
"""


def serve():
    """Return only in a new command's process, with its request and its three standard files."""
    requests = socket.socket(fileno=os.dup(0))
    while files := socket.recv_fds(requests, 1, 4)[1]:
        if not os.fork():
            requests.close()
            return supervise(socket.socket(fileno=files[0]), files[1:])
        for file in files:
            os.close(file)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def supervise(client, files):
    """Tell the client the command's id and then its status. When it hangs up, kill what is left."""
    with client.makefile("rb") as lines:
        request = json.loads(lines.readline())
    if not (pid := os.fork()):
        os.setsid()
        client.sendall(b"%d\n" % os.getpid())  # Only now has it a group to be killed by.
        client.close()
        return request, files
    for file in files:
        os.close(file)

    def report():
        # It is not reaped, so that its id cannot be reused while the client may still signal it.
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        status = ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status
        with suppress(OSError):
            client.sendall(b"%d\n" % status)

    (reporter := threading.Thread(target=report)).start()
    with suppress(OSError):
        client.recv(1)
    for kill in (os.kill, os.killpg):
        with suppress(ProcessLookupError):
            kill(pid, signal.SIGKILL)
    reporter.join()
    os.waitpid(pid, 0)
    os._exit(0)


def become(request, files):
    for number, (name, file) in enumerate(zip(("stdin", "stdout", "stderr"), files, strict=True)):
        os.dup2(file, number)
        os.close(file)
        old = getattr(sys, name)
        options = {"encoding": old.encoding, "errors": old.errors, "newline": "\n"}
        buffering = 1 if name == "stderr" else -1
        new = open(number, old.mode, buffering, closefd=False, **options)  # noqa: SIM115
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.argv[1:] = request["arguments"]
    sys.path.insert(0, request["folder"])
    gc.enable()
    runpy.run_module("pipeline", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    gc.disable()
    for module in DEPENDENCIES.split():
        with suppress(ImportError):  # Another version may lack a private one.
            importlib.import_module(module)
    gc.freeze()
    become(*serve())
