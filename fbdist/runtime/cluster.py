"""Joining a Ray cluster that is already running, and checking its nodes."""

import logging
import os
import pickle
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from fbdist.errors import InputError, RunError
from fbdist.files.failures import CONNECT_SECONDS, scrubbed
from fbdist.runtime.fitness import Requirements
from fbdist.words import format_bytes

JOIN_SECONDS = 18
#: A node that is slower than this is checked when its workers start.
_CHECK_SECONDS = 25
#: Ray's ports answer it at once. `ray.init` would wait on a silent one.
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
_TOKEN_REMEDY = "Set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token."


@contextmanager
def joined(address: str) -> Iterator[None]:
    """Stay connected for the length of the block."""
    if address != "auto":
        _knock(address)
    if os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH"):
        os.environ.setdefault("RAY_AUTH_MODE", "token")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    import ray

    outcome: Future[None] = Future()

    def join() -> None:
        try:
            ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    # In a thread, because Ray retries for minutes and takes no time limit.
    threading.Thread(target=join, daemon=True).start()
    try:
        outcome.result(JOIN_SECONDS)
    except Exception as error:
        cause = scrubbed(str(error).strip().partition("\n")[0]) or f"no answer in {JOIN_SECONDS} s"
        if isinstance(error, ray.exceptions.AuthenticationError):
            raise InputError(
                f"{address}: the token for the Ray cluster is missing or refused. {_TOKEN_REMEDY} "
                "For a cluster without one, set RAY_AUTH_MODE=disabled."
            ) from None
        raise RunError(
            f"{address}: cannot join the Ray cluster: {cause:.300}\n"
            f"Run fbdist on one of its nodes, with the same Ray and Python.\n"
            f"If it takes a token: {_TOKEN_REMEDY}"
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


def _knock(address: str) -> None:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port or parts.scheme not in ("", "ray") or "@" in address:
        raise InputError("--address: write HOST:PORT, as `ray start --head` prints it, or auto.")
    try:
        with socket.create_connection((host, port), CONNECT_SECONDS) as connection:
            connection.sendall(_HTTP2_GREETING)
            with suppress(ConnectionError):  # a cluster with TLS hangs up, which is an answer too
                connection.recv(1)
    except OSError as error:
        raise RunError(
            f"{address}: no Ray cluster can be reached there: {error.strerror or error}. "
            "Check the address, and that the cluster's head is running."
        ) from None


def check_nodes(requirements: Requirements, memory_per_worker: int) -> None:
    """Refuse a cluster in which a node with cores is unfit."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    # Nested, so that it travels by value and can run where fbdist is missing.
    def check(pickled: bytes) -> Any:
        try:
            return pickle.loads(pickled).problem()
        except (ImportError, AttributeError) as error:
            return f"lacks this fbdist ({error}). Install the same on every node."

    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU", 0) >= 1]
    most = max((int(node["Resources"].get("memory", 0)) for node in nodes), default=memory_per_worker)
    if most < memory_per_worker:
        raise InputError(
            f"execution.memory_per_worker: is {format_bytes(memory_per_worker)}, and no node of the cluster "
            f"offers more than {format_bytes(most)}. Lower it, or use larger nodes."
        )
    task, checks = ray.remote(num_cpus=0, max_retries=0)(check), {}
    for node in nodes:
        there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        checks[task.options(scheduling_strategy=there).remote(pickle.dumps(requirements))] = node
    problems = []
    for reference in (
        ray.wait(list(checks), num_returns=len(checks), timeout=_CHECK_SECONDS)[0] if checks else []
    ):
        try:
            problem, node = ray.get(reference), checks[reference]
        except ray.exceptions.RayError:
            continue  # it has just left
        if problem:
            problems.append(f"Node {node['NodeManagerHostname']} ({node['NodeManagerAddress']}) {problem}")
    if problems:
        raise InputError("\n".join([*problems[:3], f"{len(problems)} of {len(nodes)} nodes are unfit."]))
