"""A link on loopback that all its connections share, with a rate and a delay each way."""

import asyncio
import socket
import sys
import time

DELAY = 0.05


async def _serve(server: socket.socket, target: int, bytes_a_second: float) -> None:
    free_at = {"up": 0.0, "down": 0.0}

    async def carry(reader, writer, way):
        while data := await reader.read(1 << 16):
            free_at[way] = sent = max(free_at[way], time.monotonic()) + len(data) / bytes_a_second
            asyncio.get_running_loop().call_at(sent + DELAY, writer.write, data)
            # A little ahead, so that the link never waits for this process.
            await asyncio.sleep(sent - time.monotonic() - 0.01)
        await asyncio.sleep(2 * DELAY)
        writer.close()

    async def connect(near_reader, near_writer):
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target)
            await asyncio.gather(
                carry(near_reader, far_writer, "up"), carry(far_reader, near_writer, "down")
            )
        except OSError:
            near_writer.close()

    await (await asyncio.start_server(connect, sock=server)).serve_forever()


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    asyncio.run(_serve(listener, int(sys.argv[1]), float(sys.argv[2]) * 1e6 / 8))
