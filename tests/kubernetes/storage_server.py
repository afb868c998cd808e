"""moto's S3, slow to take a checkpoint, so that a small fit lasts long enough to be disturbed."""

import time

from moto.server import create_backend_app
from werkzeug.serving import run_simple


def serve(port=9000):
    s3 = create_backend_app("s3")

    def application(request, respond):
        if request["REQUEST_METHOD"] == "PUT" and request["PATH_INFO"].endswith("checkpoint.json"):
            time.sleep(1.5)
        return s3(request, respond)

    run_simple("0.0.0.0", port, application, threaded=True)


if __name__ == "__main__":
    serve()
