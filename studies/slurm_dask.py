"""The Sobol indices of endemic tuberculosis, on Dask workers that run as Slurm jobs.

    pip install ".[cluster]"
    python studies/slurm_dask.py results/tuberculosis.nc --jobs 20 --cores 16 --interface ib0

Run it again after an interruption, and it carries on.
"""

import argparse
import logging

from dask_jobqueue import SLURMCluster
from distributed import Client

import episweep as es


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", help="the netCDF file to write")
    parser.add_argument("-n", type=int, default=2**20, help="the size of the Sobol sample")
    parser.add_argument("--jobs", type=int, default=2, help="the most that run at one time")
    parser.add_argument("--minutes", type=int, default=60, help="the wall time of each job")
    parser.add_argument("--cores", type=int, default=1, help="of each job")
    parser.add_argument("--queue", help="Slurm's partition")
    # Whoever can reach a Dask scheduler can run code on it, so only this machine can, unless you say more.
    parser.add_argument("--interface", default="lo", help="the cluster's private network, such as ib0")
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("episweep").setLevel(logging.INFO)

    model = es.load_model("svlit")
    design = es.sobol(es.within(model, percent=25), options.n, seed=1)
    cluster = SLURMCluster(
        cores=options.cores,
        processes=1,  # The kernels release the GIL, so threads are enough.
        memory=f"{2 + options.cores // 4}GB",
        walltime=f"{options.minutes // 60:02}:{options.minutes % 60:02}:00",
        queue=options.queue,
        interface=options.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=[
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            # A worker hands over its work and leaves before Slurm would end it. `adapt` then starts another.
            *("--lifetime", f"{0.75 * options.minutes}m", "--lifetime-stagger", f"{0.1 * options.minutes}m"),
        ],
    )
    with cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=0, maximum_jobs=options.jobs)
        result = es.sweep(
            model, design, ["R0", "I_endemic", "I_peak"], [0, 100], out=options.out, client=client
        )
    print(es.sensitivity(result)["I_endemic"]["ST"].to_series().sort_values(ascending=False).round(3))


if __name__ == "__main__":
    main()
