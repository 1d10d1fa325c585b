#!/usr/bin/env python3
"""Train on a Slurm cluster, one worker to a node. Needs `pip install '.[slurm]'`.

    python launch/slurm.py --queue PARTITION --nodes 8 DATA --model mlp:256,128

Further options are those of `bgc train`. `--show` prints the job script and submits nothing.
"""

import argparse
import sys

from dask_jobqueue.slurm import SLURMCluster

from bgc_async.cli import main


def launch() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--queue", help="the Slurm partition")
    parser.add_argument("--nodes", type=int, default=7)
    parser.add_argument("--memory", default="4GB")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--interface", help="the network interface to use, such as ib0")
    parser.add_argument("--show", action="store_true")
    site, options = parser.parse_known_args()
    with SLURMCluster(
        queue=site.queue,
        cores=1,
        memory=site.memory,
        walltime=site.walltime,
        interface=site.interface,
        # Workers that share a node would fail together.
        job_extra_directives=["--exclusive"],
        scheduler_options={"dashboard_address": None},
    ) as cluster:
        if site.show:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=site.nodes)
        cluster.wait_for_workers(site.nodes)
        address = cluster.scheduler_address
        return main(["train", "--dask", address, "--workers", str(site.nodes), *options])


if __name__ == "__main__":
    sys.exit(launch())
