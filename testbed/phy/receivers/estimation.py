"""Joint estimation from one training pair, by any of the methods."""

from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.receivers import registry
from testbed.phy.theory.model import Estimate, Model, as_training, as_vector

__all__ = ["estimate"]


def estimate(
    y_source: ArrayLike,
    y_relay: ArrayLike,
    s_source: ArrayLike,
    s_relay: ArrayLike,
    model: Model,
    method: str = "joint",
) -> Estimate:
    """Estimate both hops and the two-hop phase track.

    `y_source` and `y_relay` are the N received samples of each training symbol, prefix removed.
    `s_source` and `s_relay` are the N subcarriers as sent, with their power, in FFT bin order.
    `method` is `joint`, `paper` (Algorithm 1), or `conventional` or `ignore`, which both fit the
    channels and CFOs as if there were no phase noise and differ only when detecting data.

    >>> import numpy as np
    >>> from testbed import phy
    >>> rng, model = np.random.default_rng(0), phy.Model()
    >>> training = 100 * phy.Link.preset("paper").source_training  # 40 dB over the noise
    >>> channel = phy.Channel.draw(model, rng)
    >>> pair = channel.train(training, training, rng)
    >>> found = phy.estimate(pair.y_source, pair.y_relay, training, training, model)
    >>> phy.squared_errors(found, channel.h, channel.g, pair.phase).g < 0.01
    True
    """
    methods = [name for name, entry in registry.built_in().items() if entry.estimator]
    receiver = (
        registry.registered(method) if method in methods or method in registry.names() else None
    )
    if receiver is None or receiver.estimator is None:
        raise InputError(f"method is {method!r}, but must be one of {', '.join(methods)}")
    s_source, s_relay = as_training(s_source, s_relay, model)
    y_source = as_vector("y_source", y_source, len(s_source))
    y_relay = as_vector("y_relay", y_relay, len(s_relay))
    for name, samples in (("y_source", y_source), ("y_relay", y_relay)):
        if not samples.any():
            raise InputError(f"{name} is all zeros: there is no signal to estimate from")

    return receiver.load_estimator()(y_source, y_relay, s_source, s_relay, model)
