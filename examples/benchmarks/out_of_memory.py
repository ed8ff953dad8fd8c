"""Weight a Parquet folder that no worker could hold: python examples/benchmarks/out_of_memory.py [rows]

It writes 50,000,000 rows × 10 terms (4 GB) to a temporary folder, and holds two workers to 1.5 GB each.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import problems
from distributed import Client, LocalCluster

import balweights as bw

PARTITION = 1_000_000


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main(rows: int, folder: Path) -> None:
    (folder / "in").mkdir()
    for part in range(-(-rows // PARTITION)):
        frame, means = problems.numeric(min(PARTITION, rows - part * PARTITION), 10, seed=part)
        frame.to_parquet(folder / "in" / f"part-{part:04}.parquet", compression=None, use_dictionary=False)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB", "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        data, workers = dd.read_parquet(folder / "in"), set(client.nthreads())
        started = time.perf_counter()
        data.map_partitions(lambda part: part.to_numpy().sum(keepdims=True)).compute()
        read = time.perf_counter() - started
        fit = bw.weigh(bw.population(data, means=means), bw.Entropy())
        fitted = time.perf_counter() - started - read
        fit.weights.to_frame().to_parquet(folder / "out")
        written = time.perf_counter() - started - read - fitted
        total = dd.read_parquet(folder / "out")["weight"].sum().compute()
        print(f"{rows:,} rows × 10 terms: {fit.certificate}; the written weights sum to {total:,.3f}")
        print(
            f"fit {fitted:.0f} s, which is {fitted / read:.1f} readings of the data; weights written in {written:.0f} s"
        )
        print(
            f"peak memory: workers {max(client.run(peak_gigabytes).values()):.2f} GB, client {peak_gigabytes():.2f} GB"
        )
        print(f"workers restarted: {len(workers - set(client.nthreads()))}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(int(sys.argv[1]) if sys.argv[1:] else 50_000_000, Path(temporary))
