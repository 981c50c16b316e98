"""Times `parcpm.invert` in whichever release this interpreter has, and prints JSON.

python benchmarks/timed.py CASE CHANGES REPEATS
"""

import json
import sys

from common import fastest

# isort: split
import parcpm

case = parcpm.load(sys.argv[1]).replace(json.loads(sys.argv[2]))
parcpm.invert(case.replace({"mesh.n": 4, "time.steps": 4, "inverse.max_iterations": 1}))  # imports
results = []
seconds = fastest(lambda: results.append(parcpm.invert(case)), int(sys.argv[3]))
result = results[-1]
bands = None if result.k11_std is None else [result.k11_std.tolist(), result.k22_std.tolist()]
print(json.dumps({"seconds": seconds, "summary": result.summary, "bands": bands}))
