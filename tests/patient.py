"""`bgc`, with a main node that waits for a worker which a busy machine holds up.

The product stands in for a worker that is a second late. A test that is not about lateness would
then see a stand-in or a missing conviction, depending on the load. So tests give workers far more
credit, except in the simulator and under the marker `stalls`.
"""

import runpy

from bgc_async.main_node.workers import deadlines

USUAL_CREDIT_SECONDS = deadlines.CREDIT_SECONDS
AMPLE_CREDIT_SECONDS = 60.0

if __name__ == "__main__":
    deadlines.CREDIT_SECONDS = AMPLE_CREDIT_SECONDS
    runpy.run_module("bgc_async", run_name="__main__", alter_sys=True)
