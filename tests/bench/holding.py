"""What it costs to hold places for viewers who may come back: the restless crowd, with the hold and without."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from catalogue import OFFERED, SHARED_CLUSTER, TITLES, bucket_url, title_urls
from crowd import RestlessCrowd
from one_disk import CHURN_HEADINGS, churn_cells
from report import is_wanted, write_row
from rig import TRUST_PROXY

ROWS = {"Default hold": [], "No hold": ["--hold", "0s"]}
SECONDS, SAMPLE_SECONDS = 240, 2
# No hold can run out in the first minutes, so the last one is nearest to a steady state.
LAST_SECONDS = 60
HEADINGS = ("Hold", CHURN_HEADINGS[0], "Held, mean", "Active, last minute", "Held, last minute", *CHURN_HEADINGS[1:])


def holding(work: Path) -> None:
    """Coming, going and seeking at 8 Mb/s, with places held and with `--hold 0s`."""
    for name in filter(is_wanted, ROWS):
        cluster = SHARED_CLUSTER.idle(work)
        cluster.gateway.restart(*TRUST_PROXY, *ROWS[name])
        print(name, flush=True)
        urls = title_urls(bucket_url(cluster.gateway.address), "ranges", range(TITLES))
        samples: list[tuple[float, int, int]] = []
        with ThreadPoolExecutor(1) as pool:
            crowd = pool.submit(RestlessCrowd([(url, 8) for url in urls], SECONDS).run, OFFERED)
            while wait([crowd], SAMPLE_SECONDS).not_done:
                samples.append((time.monotonic(), *cluster.places()))
        last = [sample for sample in samples if sample[0] > samples[-1][0] - LAST_SECONDS]
        series = ([held for _, _, held in samples], [active for _, active, _ in last], [held for _, _, held in last])
        watching, *rest = churn_cells(crowd.result())
        write_row("holding", HEADINGS, (name, watching, *(f"{statistics.mean(it):.0f}" for it in series), *rest), ROWS)
        # The next part must find a gateway with its defaults, even if no place is left to end.
        cluster.end_viewings()
        cluster.gateway.restart()
