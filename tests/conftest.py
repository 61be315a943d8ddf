import logging
import threading
import uuid

import pytest
from hypothesis import HealthCheck, settings

from tests import isolation

isolation.isolate()

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def cloud():
    """moto, served at the loopback endpoint that the environment names."""
    from moto.moto_server.werkzeug_app import (
        DomainDispatcherApplication,
        MotoRequestHandler,
        create_backend_app,
    )
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    isolation.SOCKET.listen(512)
    app = DomainDispatcherApplication(create_backend_app)
    server = make_server(
        "127.0.0.1", 0, app, True, request_handler=MotoRequestHandler, fd=isolation.SOCKET.fileno()
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture(scope="session")
def s3(cloud):
    """A plain boto3 client, to set up and inspect objects without the code under test."""
    import boto3

    return boto3.client("s3")


@pytest.fixture
def bucket(s3):
    """A fresh, empty bucket, as s3://name."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    s3.create_bucket(Bucket=name)
    return f"s3://{name}"
