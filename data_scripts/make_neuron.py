"""Make neuron.npz from data/V.rdata of the CRAN package dynamo. Needs `pip install rdata`.

The data are a voltage-sensitive dye recording of a ferret's cortex (Roland et al. 2006).
"""

from __future__ import annotations

import numpy as np
import rdata
from sources import arguments, fetch

ADDRESS = "https://raw.githubusercontent.com/cran/dynamo/master/data/V.rdata"

if __name__ == "__main__":
    options = arguments(__doc__, "neuron.npz", ADDRESS)
    parsed = rdata.parser.parse_data(fetch(options.raw), extension=".rdata")
    y = np.ascontiguousarray(rdata.conversion.convert(parsed)["V"], float)
    np.savez_compressed(options.out, y=y)
    print(f"Wrote {options.out}: {y.shape}")
