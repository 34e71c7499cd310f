"""Prints a made-up access log: three days of 800 videos, with evening peaks and a daily new hit."""

import itertools
import math
import random
import time

rng, now, start = random.Random(1), 0.0, 1_736_726_400
videos = rng.sample(range(10_000), 800)
weights = list(itertools.accumulate(1 / rank for rank in range(1, 801)))
while (now := now + rng.expovariate(0.4)) < 3 * 86_400:
    if rng.random() > 0.6 + 0.4 * math.cos(2 * math.pi * (now / 3600 - 20) / 24):
        continue
    (rank,) = rng.choices(range(800), cum_weights=weights)
    video, status = videos[rank - int(now // 86_400)], 404 if rng.random() < 0.01 else 200
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(start + now))
    print(f'192.0.2.1 - - [{stamp}] "GET /videos/{video}.mp4 HTTP/1.1" {status} {8000000 + video}')
