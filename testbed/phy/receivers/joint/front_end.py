"""Each form of `joint`, as the front end of any receiver."""

from functools import partial

from testbed.phy.receivers.front_end import FrontEnd
from testbed.phy.receivers.joint import packet_checks, sync, tracking, training
from testbed.phy.receivers.joint.forms import FAST, PLAIN, Form


def _front_end(form: Form) -> FrontEnd:
    return FrontEnd(
        find_preambles=partial(sync.find_preambles, form=form),
        find_faint=partial(sync.find_faint, form=form),
        examine=lambda *place: form.examine(*place),  # a form loads when it is first used
        match_pilots=packet_checks.match_pilots,
        track_data=partial(tracking.track_data, form=form),
        fit_bursts=partial(tracking.fit_bursts, form=form),
        estimate_hops=partial(training.estimate_hops, form=form),
        refit_bursts=partial(tracking.refit_bursts, form=form),
        fit_known=partial(tracking.fit_known, form=form),
    )


FRONT_END, NUMPY_FRONT_END = _front_end(FAST), _front_end(PLAIN)
