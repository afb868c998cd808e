from tests.http_server import server  # noqa: F401
from tests.inputs.conftest import silent_unless_expected  # noqa: F401
from tests.s3_server import s3_bucket, s3_endpoint  # noqa: F401
