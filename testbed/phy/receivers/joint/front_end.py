"""The compiled form of `joint`, as the front end of any receiver."""

from testbed.phy.receivers.front_end import FrontEnd
from testbed.phy.receivers.joint import sync, tracking, training

FRONT_END = FrontEnd(
    find_preambles=sync.find_preambles,
    track_data=tracking.track_data,
    fit_bursts=tracking.fit_bursts,
    estimate_hops=training.estimate_hops,
    refit_bursts=tracking.refit_bursts,
    fit_known=tracking.fit_known,
)
