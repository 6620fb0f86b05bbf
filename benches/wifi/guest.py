"""Where the virtual machine starts: runs the job, and prints its result on the console."""

import json
from pathlib import Path

from .check import check
from .job import Job
from .joining import check_join, join
from .measures import MEASURES
from .multicast import multicast, video

TESTS = {test.__name__: test for test in (*MEASURES, multicast, video, join, check, check_join)}

if __name__ == "__main__":
    job = Job(**json.loads(Path("/job.json").read_text()))
    print("RESULT", json.dumps(TESTS[job.test](job)), flush=True)
