"""ffmpeg and curl as the clients."""

import filecmp
import os
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.clusters import running, wait_for
from tests.system.commands import output_of

DIRECT = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}


def ffmpeg(*arguments):
    return output_of("ffmpeg", "-v", "error", "-nostdin", *arguments, env=DIRECT).decode()


def test_ffmpeg_plays_an_hls_video_and_every_segment_is_counted(tmp_path):
    playlist = tmp_path / "my film" / "index.m3u8"
    playlist.parent.mkdir()
    source = "-f", "lavfi", "-i", "testsrc2=duration=8:size=320x180:rate=25"
    ffmpeg(*source, "-g", 25, "-hls_time", 1, "-hls_playlist_type", "vod", playlist)
    files = len(list(playlist.parent.iterdir()))
    scenario = {"catalog.directory": tmp_path, "cluster.servers": 6, "cluster.slots": 2}
    with running(scenario | {"traffic.service_seconds": 0.05}) as cluster:
        played = ffmpeg("-i", f"{cluster.url}/content/my%20film/index.m3u8", "-f", "framemd5", "-")
        assert cluster.stats()["requests"] == files == 9
    assert played == ffmpeg("-i", playlist, "-f", "framemd5", "-")
    assert played.count("\n0,") == 200


def test_curl_resumes_a_gigabyte_and_no_process_holds_it(tmp_path):
    (media := tmp_path / "media").mkdir()
    with (film := media / "film.mp4").open("wb") as file:
        for _ in range(1000):
            file.write(os.urandom(10**6))
    scenario = {"catalog.directory": media, "cluster.servers": 1, "policy.placement": "empty"}
    with running(
        scenario | {"traffic.service": "size", "cluster.upload_rate": "200 MB/s"}
    ) as cluster:
        processes = [psutil.Process(child.process.pid) for child in cluster.children.values()]
        before = [process.memory_info().rss for process in processes]
        cluster.get("/content/film.mp4", headers={"Range": "bytes=0-0"})
        wait_for(lambda: cluster.servers()[0]["contents"], 120)
        for route in ("content", "relay"):
            copy = tmp_path / "copy"
            curl = ["curl", "-fsSL", "-C", "-", "-o", copy, f"{cluster.url}/{route}/film.mp4"]
            with subprocess.Popen(curl, env=DIRECT) as interrupted:
                wait_for(lambda copy=copy: copy.stat().st_size > 2e8, 60)
                interrupted.terminate()
            assert copy.stat().st_size < 10**9
            cluster.wait_until_idle()
            output_of(*curl, env=DIRECT)
            assert filecmp.cmp(copy, film, shallow=False)
            copy.unlink()
        assert cluster.stats()["edge_served"] == 4
        growth = [peak_bytes(p) - rss for p, rss in zip(processes, before, strict=True)]
    film.unlink()
    print("most growth in MB:", max(growth) // 10**6)
    assert max(growth) < 100e6


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Its bodies are not paced. The film has its index at the end, so a player must seek."""
    media = tmp_path_factory.mktemp("media")
    source = "-f", "lavfi", "-i", "testsrc2=duration=8:size=640x360:rate=25,noise=alls=30:allf=t"
    ffmpeg(*source, "-preset", "ultrafast", "-b:v", "20M", "-g", 25, media / "film.mp4")
    box = {"name": "box", "count": 1, "storage": "1 GB", "upload": "20 MB/s"}
    with running({"catalog.directory": media, "cluster.fleet": [box]}) as cluster:
        yield cluster, media / "film.mp4"


def test_ffmpeg_seeks_in_a_film(fleet):
    cluster, film = fleet
    frames = "-t", 1, "-f", "framemd5", "-"
    played = ffmpeg("-ss", 6, "-i", f"{cluster.url}/content/film.mp4", *frames)
    assert played == ffmpeg("-ss", 6, "-i", film, *frames)
    assert played.count("\n0,") == 25
    assert cluster.stats()["edge_served"] == cluster.stats()["requests"] > 1


def test_curl_resumes_at_the_edges_own_url_within_the_classes_upload(fleet, tmp_path):
    (cluster, film), copy = fleet, tmp_path / "copy"
    curl = ["curl", "-fsS", "-C", "-", "-o", copy, cluster.redirect_for("film.mp4")]
    output_of(*curl, "--max-time", 0.3, env=DIRECT, statuses=(28,))
    assert copy.stat().st_size < film.stat().st_size / 2
    output_of(*curl, env=DIRECT)
    assert filecmp.cmp(copy, film, shallow=False)


def peak_bytes(process):
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
