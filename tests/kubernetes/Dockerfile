# An S3 server for the namespace of `make test-kubernetes`.
ARG BASE_IMAGE=python:3.11-slim
FROM $BASE_IMAGE
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "moto[s3]>=5.1" flask flask-cors
COPY storage_server.py /opt/
ENTRYPOINT ["/opt/venv/bin/python", "/opt/storage_server.py"]
