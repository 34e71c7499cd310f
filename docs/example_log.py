"""Prints a made-up access log: two hours of 800 videos, with a new hit every ten minutes."""

import itertools
import random
import time

rng, now, start = random.Random(1), 0.0, 1_736_798_400
videos = rng.sample(range(10_000), 800)
weights = list(itertools.accumulate(1 / rank for rank in range(1, 801)))
while (now := now + rng.expovariate(25)) < 7200:
    (rank,) = rng.choices(range(800), cum_weights=weights)
    video, status = videos[rank - int(now // 600)], 404 if rng.random() < 0.01 else 200
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(start + now))
    print(f'192.0.2.1 - - [{stamp}] "GET /videos/{video}.mp4 HTTP/1.1" {status} {8000000 + video}')
