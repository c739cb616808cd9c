"""HTTPS in front of the gateway, since only there do AWS's clients frame their bodies."""

import asyncio
import contextlib
import ssl
import subprocess
import threading
from urllib.parse import urlsplit

from rig import GATEWAY


class Front:
    def __init__(self):
        self.gateway, self.certificate, self.framed_requests = urlsplit(GATEWAY), "front.pem", 0
        host = self.gateway.hostname
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout front.key"
        command += f" -out {self.certificate} -subj /CN=front -addext subjectAltName=IP:{host}"
        subprocess.run(command.split(), check=True, capture_output=True)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate, "front.key")
        loop = asyncio.new_event_loop()
        self.server = loop.run_until_complete(asyncio.start_server(self.serve, host, 0, ssl=context))
        self.url = f"https://{host}:{self.server.sockets[0].getsockname()[1]}"
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def serve(self, requests, answers):
        answers_in, requests_out = await asyncio.open_connection(self.gateway.hostname, self.gateway.port)
        await asyncio.gather(self.relay(requests, requests_out), self.relay(answers_in, answers))

    async def relay(self, source, sink):
        with contextlib.suppress(OSError), contextlib.closing(sink):
            while data := await source.read(1 << 20):
                self.framed_requests += data.count(b"STREAMING-UNSIGNED-PAYLOAD-TRAILER")
                sink.write(data)
                await sink.drain()
