"""Workers that read compressed chunks: through one shared loader, and with a cache each.

Usage: shared_chunks.py [CHUNKS]

Each of four workers reads every chunk of 1 MB three times, in an order of its own.
"""

import functools
import multiprocessing
import os
import random
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path

import pagepool

WORKERS, EPOCHS = 4, 3
PAGE_BYTES, CHUNK_BYTES = 8192, 1 << 20
CHUNK_PAGES = CHUNK_BYTES // PAGE_BYTES

Decode = Callable[[int], bytes]
# Gives a checksum of a chunk, so that every byte is read.
Use = Callable[[int], int]


def through_pool(decode: Decode, chunks: int, data_dir: Path) -> Use:
    backend = pagepool.connect(data_dir)
    decoded = backend.open_loader("chunks", chunks * CHUNK_BYTES, decode, run_pages=CHUNK_PAGES)

    def use(chunk: int) -> int:
        checksum = 0
        for block in range(chunk * CHUNK_PAGES, (chunk + 1) * CHUNK_PAGES):
            with decoded.read(block) as page:
                checksum = zlib.crc32(page, checksum)
        return checksum

    return use


def through_lru_cache(decode: Decode, chunks: int) -> Use:
    cached = functools.lru_cache(maxsize=chunks)(decode)
    return lambda chunk: zlib.crc32(cached(chunk))


def work(parent: Connection, seed: int, files: list[Path], data_dir: Path | None) -> None:
    decodes = 0

    def decode(chunk: int) -> bytes:
        nonlocal decodes
        decodes += 1
        return zlib.decompress(files[chunk].read_bytes())

    chunks, order = len(files), random.Random(seed)
    use = through_pool(decode, chunks, data_dir) if data_dir else through_lru_cache(decode, chunks)
    total = sum(use(chunk) for _ in range(EPOCHS) for chunk in order.sample(range(chunks), chunks))
    parent.send((decodes, total))
    # Stay, with the cache, while the memory is measured.
    parent.recv()


def pss_megabytes(pid: int) -> float:
    """The proportional set size of a process and of all below it."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    own = next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return own + sum(pss_megabytes(int(child)) for child in children)


def run(title: str, files: list[Path], expected: int, daemon: pagepool.Daemon | None) -> None:
    forking, started = multiprocessing.get_context("fork"), time.perf_counter()
    pipes = [forking.Pipe() for _ in range(WORKERS)]
    workers = [
        forking.Process(
            target=work, args=(theirs, seed, files, daemon and daemon.data_dir), daemon=True
        )
        for seed, (_, theirs) in enumerate(pipes)
    ]
    for worker in workers:
        worker.start()
    for _, theirs in pipes:
        theirs.close()
    decodes, totals = zip(*(ours.recv() for ours, _ in pipes), strict=True)
    seconds = time.perf_counter() - started
    memory = pss_megabytes(os.getpid())
    for worker, (ours, _) in zip(workers, pipes, strict=True):
        ours.send(None)
        worker.join()
    if set(totals) != {expected}:
        sys.exit(f"error: a worker read wrong bytes with {title}")
    print(f"| {title} | {sum(decodes)} | {seconds:.2f} | {memory:.0f} |", flush=True)


def write_chunk(file: Path) -> int:
    """Writes bytes that compress to about half, and gives their checksum."""
    data = random.Random(file.name).randbytes(CHUNK_BYTES).translate(bytes(range(16)) * 16)
    file.write_bytes(zlib.compress(data, 1))
    return zlib.crc32(data)


def main(chunks: int) -> None:
    with tempfile.TemporaryDirectory() as directory:
        files = [Path(directory, f"{chunk}.z") for chunk in range(chunks)]
        with ThreadPoolExecutor(2) as threads:
            expected = EPOCHS * sum(threads.map(write_chunk, files))
        print(f"| {chunks} chunks | decodes | seconds | MB (PSS) |\n|---|---|---|---|", flush=True)
        run("`lru_cache` in each worker", files, expected, None)
        with pagepool.start(shared_buffers=f"{chunks}MB", max_backends=WORKERS) as daemon:
            run("pagepool, with its daemon", files, expected, daemon)


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            main(256)
        case [count] if count.isdecimal() and 1 <= int(count) <= 4096:
            main(int(count))
        case _:
            sys.exit("usage: shared_chunks.py [CHUNKS, from 1 to 4096]")
