"""A real MinIO on loopback, with made-up credentials."""

import contextlib
import os
import re
import shutil
import subprocess
from dataclasses import dataclass

import httpx
from botocore.config import Config
from botocore.session import Session

from tests.clusters import wait_for
from tests.ports import free_port

ACCESS_KEY, SECRET_KEY, REGION = "MADEUPKEY", "made-up-secret", "eu-west-3"


@dataclass
class Minio:
    url: str
    client: object
    """A botocore client with every right."""
    environment: dict
    """The variables with which a gateway reads this server, and none of the user's files."""

    def sent(self):
        """By MinIO's own count: its requests for objects, and the body bytes that it has sent."""
        text = httpx.get(f"{self.url}/minio/metrics/v3/api/requests", trust_env=False).text
        requests = re.findall(
            r'(?m)^minio_api_requests_total\{name="(?:Get|Head)Object".* (.+)', text
        )
        sizes = re.findall(r"(?m)^minio_api_requests_traffic_sent_bytes\{.* (.+)", text)
        return tuple(int(sum(map(float, each))) for each in (requests, sizes))


@contextlib.contextmanager
def minio(folder):
    """Run the program that the variable MINIO names, or else the one on the PATH."""
    program = os.environ.get("MINIO") or shutil.which("minio")
    assert program, "MinIO is needed: put minio on the PATH, or name it in the variable MINIO"
    address = f"127.0.0.1:{free_port()}"
    url, none = f"http://{address}", str(folder / "none")
    own = {"MINIO_ROOT_USER": ACCESS_KEY, "MINIO_ROOT_PASSWORD": SECRET_KEY, "HOME": str(folder)}
    own |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off"}
    own |= {"MINIO_SITE_REGION": REGION, "MINIO_PROMETHEUS_AUTH_TYPE": "public"}
    environment = {
        **{"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY},
        **{"AWS_ENDPOINT_URL": url, "AWS_ENDPOINT_URL_S3": url, "AWS_REGION": REGION},
        **{"AWS_CONFIG_FILE": none, "AWS_SHARED_CREDENTIALS_FILE": none},
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    client = Session().create_client(
        "s3",
        REGION,
        endpoint_url=url,
        aws_access_key_id=ACCESS_KEY,
        aws_secret_access_key=SECRET_KEY,
        config=Config(proxies={}, signature_version="s3v4", defaults_mode="legacy"),
    )
    command = [program, "server", "--quiet", "--address", address, folder / "objects"]
    with subprocess.Popen(command, env=own) as server, contextlib.closing(client):
        try:
            health = f"{url}/minio/health/cluster"
            wait_for(lambda: httpx.get(health, trust_env=False).is_success, 60)
            yield Minio(url, client, environment)
        finally:
            server.kill()
