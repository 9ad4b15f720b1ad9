"""A stand-in for `srun --kill-on-bad-exit` with two tasks, whose second is slow to shut down.

As in SLURM, the first task that fails gets the others a SIGTERM, and a task that dies of a signal
outranks any exit code. The second task waits for the file LINGER, which comes after that SIGTERM.
"""

import os
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    command = [word for word in sys.argv[1:] if not word.startswith(("--kill-on", "--cpus-per"))]
    job = {
        "NTASKS": "2",
        "STEP_NUM_TASKS": "2",
        "NTASKS_PER_NODE": "2",
        "NNODES": "1",
        "NODEID": "0",
    }
    tasks = []
    for rank in "01":
        variables = job | {"PROCID": rank, "LOCALID": rank}
        variables = {f"SLURM_{name}": value for name, value in variables.items()}
        tasks.append(subprocess.Popen(command, env=os.environ | variables))
    if tasks[0].wait():
        tasks[1].terminate()
    Path(os.environ["LINGER"]).touch()
    codes = [task.wait() for task in tasks]
    sys.exit(128 - min(codes) if min(codes) < 0 else max(codes))
