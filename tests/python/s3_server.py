"""S3 on loopback. It prints its port, and logs each request to the file in its argument."""

import logging
import sys
from pathlib import Path

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

s3 = create_backend_app("s3")


def logged(request, begin):
    with Path(sys.argv[1]).open("a") as log:
        log.write(f"{request['REQUEST_METHOD']} {request['PATH_INFO']}\n")
    return s3(request, begin)


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", 0, logged, threaded=True)
print(server.port, flush=True)
server.serve_forever()
