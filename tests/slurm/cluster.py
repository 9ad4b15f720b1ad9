"""A real SLURM of two nodes on this machine, in a network namespace that has only loopback."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
PROGRAMS = ("ip", "munged", "mungekey", "slurmctld", "slurmd", "sbatch")
NODES = {"127.0.0.1": 16818, "127.0.0.2": 16819}
CONFIG = """
ClusterName=tests
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
# A requeued job waits for its credential to expire.
AuthInfo=socket={folder}/munge.sock,cred_expire=6
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
GresTypes=gpu
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{nodes}
PartitionName=low Nodes=ALL Default=YES PriorityTier=1
PartitionName=high Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
ON_A_CPU = ("--gpus-per-node=0", "--ntasks-per-node=1")


def wait_for(condition, what, seconds=400):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return found


class Cluster:
    def __init__(self, folder):
        self.folder, self.namespace = Path(folder), f"deq-tests-{os.getpid()}"
        outside = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.environment = outside | {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "OMP_NUM_THREADS": "1",
            "GLOO_SOCKET_IFNAME": "lo",
        }

    def start(self):
        folder, host = self.folder, socket.gethostname().partition(".")[0]
        for inner in ("state", *(f"spool/{node}" for node in NODES)):
            (folder / inner).mkdir(parents=True)
        nodes = "\n".join(
            f"NodeName={node} NodeHostname={host} NodeAddr=127.0.0.1 Port={port} CPUs=32"
            for node, port in NODES.items()
        )
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder, nodes=nodes))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # None is used.
        subprocess.run(["ip", "netns", "add", self.namespace], check=True)
        self("ip", "link", "set", "lo", "up")
        self("ip", "addr", "add", "127.0.0.2/8", "dev", "lo")  # getaddrinfo wants a second one.
        self("mungekey", "-c", "-k", folder / "munge.key")
        files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
        flags = [f"--{flag}={folder}/munge.{ending}" for flag, ending in files.items()]
        self("munged", *flags, f"--log-file={folder}/munge.log")
        self("slurmctld", "-c")
        for node in NODES:
            self("slurmd", "-N", node)
        wait_for(lambda: self("sinfo", "-h", "-plow", "-tidle", "-o%D") == "2", "the nodes", 60)

    def stop(self):
        """Everything in the namespace was started here."""
        pids = subprocess.run(["ip", "netns", "pids", self.namespace], capture_output=True).stdout
        for pid in pids.split():
            with suppress(psutil.NoSuchProcess):
                psutil.Process(int(pid)).kill()
        subprocess.run(["ip", "netns", "del", self.namespace])

    def __call__(self, *words):
        words = ["ip", "netns", "exec", self.namespace, *map(str, words)]
        done = subprocess.run(words, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def submit(self, options, *words):
        return self(
            "sbatch", "--parsable", *ON_A_CPU, *options, ROOT / "docker/train.sbatch", *words
        )

    def show(self, job):
        """A job's fields. A task is looked for in its array, whose number the last one has."""
        array, _, task = job.partition("_")
        lines = self("scontrol", "-o", "show", "job", array).splitlines()
        found = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]
        return next((each for each in found if each.get("ArrayTaskId", "") == task), {})

    def end_of(self, job):
        """Its state, its exit code and how often it was requeued."""
        wait_for(lambda: self.show(job).get("JobState") in ENDED, f"the end of job {job}")
        fields = self.show(job)
        return fields["JobState"], fields["ExitCode"], int(fields["Restarts"])
