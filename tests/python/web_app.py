"""One small service, as a WSGI application and as an asyncio server.

`/move/A/B` moves a unit from one account to another, and counts the move. `/total` adds up all the
accounts. `/chunk/N` gives the start of a page that a loader makes.
"""

import asyncio
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pagepool

ACCOUNTS, CHUNKS = 8, 500

backend = pagepool.connect(follow_forks=True)
accounts = backend.open("accounts")
chunks = backend.open_loader("chunks", CHUNKS * 8192, lambda number: b"%8d" % number**2)


async def answer(path, call):
    """`call` runs each step that may wait."""
    _, name, *numbers = path.split("/")
    numbers = [int(number) for number in numbers]
    try:
        if name == "chunk":
            with await call(chunks.read, numbers[0]) as page:
                return "200 OK", bytes(page[:8])
        with await call(backend.batch) as batch:
            pages = {}
            for block in sorted(numbers) or range(ACCOUNTS):
                pages[block] = (await call(batch.write, accounts, block)).cast("q")
            if name == "total":
                return "200 OK", b"%d" % sum(page[0] for page in pages.values())
            pages[numbers[0]][0] -= 1
            pages[numbers[1]][0] += 1
            pages[numbers[1]][1] += 1
            await call(batch.commit)
        return "200 OK", b"moved"
    except pagepool.DisconnectedError as error:
        return "503 No daemon", str(error).encode()


def wsgi(environ, start_response):
    async def at_once(step, *arguments):
        return step(*arguments)

    try:
        answer(environ["PATH_INFO"], at_once).send(None)
    except StopIteration as end:
        status, body = end.value
    start_response(status, [("Content-Length", str(len(body)))])
    return [body]


async def serve(listener):
    async def respond(reader, writer):
        path = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
        status, body = await answer(path, asyncio.to_thread)
        writer.write(f"HTTP/1.0 {status}\r\n\r\n".encode() + body)
        writer.close()

    # More threads than requests, so that those which wait for a batch cannot keep it from ending.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(32))
    await (await asyncio.start_unix_server(respond, sock=listener)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(socket.socket(fileno=int(sys.argv[1]))))
