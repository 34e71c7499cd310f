"""A crowd follows a live HLS stream, with ffmpeg among it, and costs what the simulator says."""

import asyncio
import random
import subprocess
import time

import aiohttp

import edgecdn
from tests.origins import Page, Site, caching
from tests.system.test_players import DIRECT, ffmpeg

SEGMENTS, VIEWERS, BEHIND_SECONDS = 14, 80, 3
"""Each segment lasts a second, and takes a stream for 0.4 of one."""


def playlist(segments):
    lines = ["#EXTM3U", "#EXT-X-VERSION:3", "#EXT-X-TARGETDURATION:1"]
    lines += [f"#EXTINF:1.0,\n{number}.ts" for number in range(segments)]
    return "\n".join([*lines, *["#EXT-X-ENDLIST"] * (segments == SEGMENTS), ""]).encode()


async def follow(url, bodies, delays, began):
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:

        async def is_right(number, delay):
            await asyncio.sleep(began + number + delay - time.monotonic())
            async with http.get(f"{url}/content/{number}.ts") as answer:
                return await answer.read() == bodies[number]

        return await asyncio.gather(*(is_right(n, d) for n in range(SEGMENTS) for d in delays))


def simulated_share(keys, log, bodies, delays, **policy):
    """The share of the viewers' bytes that the data center sends."""
    requests = sorted((n + delay, n) for n in range(SEGMENTS) for delay in delays)
    log.write_text(
        "time,id,size\n" + "".join(f"{t:.3f},{n},{len(bodies[n])}\n" for t, n in requests)
    )
    keys = keys | {"traffic.trace": log, "traffic.replay": "real-time", "policy.placement": "empty"}
    scenario = edgecdn.load_scenario("demo", keys | {f"policy.{k}": v for k, v in policy.items()})
    return 1 - edgecdn.simulate(scenario, warmup=0).byte_offload


def test_a_live_event_costs_the_data_center_what_the_simulator_says(tmp_path):
    source = "-f", "lavfi", "-i", f"testsrc2=duration={SEGMENTS}:size=320x180:rate=25"
    encoding = "-preset", "ultrafast", "-b:v", "800k", "-g", 25, "-hls_time", 1, "-hls_list_size", 0
    ffmpeg(*source, *encoding, "-hls_segment_filename", tmp_path / "%d.ts", tmp_path / "all.m3u8")
    bodies = [(tmp_path / f"{number}.ts").read_bytes() for number in range(SEGMENTS)]
    rate, draw = round(sum(map(len, bodies)) / SEGMENTS / 0.4), random.Random(1)
    delays = [draw.uniform(0, BEHIND_SECONDS) for _ in range(VIEWERS)]
    fleet = [{"name": "home", "count": 20, "storage": "5 MB", "upload": 4 * rate}]
    keys = {"cluster.fleet": fleet, "traffic.stream_rate": rate, "policy.preset": "recommended"}

    with Site() as site, caching(site.url, keys, edge_processes=2, ticket_seconds=2) as cluster:
        began = time.monotonic()
        site.pages |= {f"{number}.ts": Page(body) for number, body in enumerate(bodies)}
        site.pages["live.m3u8"] = lambda request: Page(
            playlist(min(int(time.monotonic() - began) + 1, SEGMENTS)),
            {"Cache-Control": "no-store"},
        )
        command = ["ffmpeg", "-v", "error", "-nostdin", "-live_start_index", "0"]
        command += ["-i", f"{cluster.url}/content/live.m3u8", "-f", "framemd5", "-"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=DIRECT, text=True) as player:
            assert all(asyncio.run(follow(cluster.url, bodies, delays, began)))
            played = player.communicate(timeout=60)[0]
        cluster.wait_until_idle()
        stats, sent = cluster.stats(), cluster.center()["sent_bytes"]
    assert played == ffmpeg("-i", tmp_path / "all.m3u8", "-f", "framemd5", "-")

    live, log = sent / stats["bytes"], tmp_path / "log.csv"
    simulated = simulated_share(keys, log, bodies, [0, *delays])
    without_peers = simulated_share(keys, log, bodies, [0, *delays], copy_budget=0)
    print(
        f"{live=:.4f} {simulated=:.4f} {without_peers=:.4f} {stats['peer_bytes'] / stats['bytes']=}"
    )
    # Each segment must be fetched once. Two more for each allow for the stalls of a busy machine.
    tolerance = 2 / (VIEWERS + 1)
    assert abs(live - simulated) < tolerance < without_peers - simulated
    assert stats["peer_bytes"] < 0.15 * stats["bytes"]
