"""What it costs to keep the preset's estimates for two million contents, all of them asked for."""

import numpy as np

import edgecdn
from benchmarks.harness import Scorecard, processor_seconds
from cdn_core.engine import Engine
from cdn_core.policies import adopt
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import Manifest
from cdn_core.scenario.policy import Policy
from cdn_core.workload.demand import Demand
from coordinator.catalog.listed import ListedCatalog
from coordinator.routing.policy_checkpoint import PolicyCheckpoint
from coordinator.state.changes import Changes, Snapshot

CONTENTS, TOUCHED = 2_000_000, 1000


def main() -> None:
    engine, catalogs = Engine(np.ones(CONTENTS), np.random.default_rng(1)), list[ListedCatalog]()
    adopt(engine, Policy.model_validate({"preset": "recommended"}))
    contents = [Content(id=str(c), size=1, digest="", type="") for c in range(CONTENTS)]
    manifest = Manifest(version="", contents=contents)
    scenario, demand = edgecdn.load_scenario("demo"), Demand(np.ones(1), np.ones(1))
    listing = processor_seconds(lambda: catalogs.append(ListedCatalog(scenario, demand, manifest)))
    for content in range(CONTENTS):
        engine.request(content, 0.0)
    lessons, saved = PolicyCheckpoint(engine, catalogs[0]), Snapshot()
    touched = range(0, CONTENTS, CONTENTS // TOUCHED)
    saves = [processor_seconds(lambda: lessons.add_changes(Changes(), touched)) for _ in range(50)]
    lessons.copy_into(saved)
    size = sum(len(name) + len(row) for name, row in saved.checkpoint_rows.items())
    restoring = processor_seconds(lambda: lessons.restore(saved))
    with Scorecard(f"The estimates of {CONTENTS:,} contents") as card:
        card.note("ms to word the largest save", f"{1000 * np.median(saves):.1f}")
        card.note("MB of ids and rows", f"{size / 1e6:.0f}")
        card.note("seconds to restore them", f"{restoring:.1f}")
        card.at_most("that, over the time to list the catalog", restoring / listing, 1)


if __name__ == "__main__":
    main()
