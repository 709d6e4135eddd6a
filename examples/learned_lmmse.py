"""An LMMSE channel estimator that learns its statistics from a training set, once, and keeps them.

Try it with: testbed replay RECORDING --receiver learned_lmmse.py:receive
"""

import functools

import numpy as np

from testbed import phy


def training_set(link):
    """Responses [examples, used subcarriers], each of four paths that lie within the prefix.

    To learn from your own radios, export another capture than the one you test on, and return
    np.load(Path(__file__).with_name("training.npz"))["channel"][:, link.used_carriers].
    """
    rng = np.random.default_rng(0)  # seeded, so that every worker learns the same
    delays = rng.uniform(-1, link.cp + 1, (2000, 4, 1))
    gains = rng.normal(size=(2000, 4, 1, 2)) @ [1, 1j]
    frequencies = np.fft.fftfreq(link.carriers)[link.used_carriers]
    return np.sum(gains * np.exp(-2j * np.pi * frequencies * delays), axis=1)


@functools.cache
def learn(link):
    """The eigenvalues and eigenvectors of the responses' covariance. This is the kept state."""
    responses = training_set(link)
    responses = responses / np.sqrt(np.mean(np.abs(responses) ** 2))
    return np.linalg.eigh(responses.T @ responses.conj() / len(responses))


def receive(packet: phy.PacketSamples, link: phy.Link) -> phy.PacketEstimate:
    """Learned LMMSE channel estimation, a phase tracker on the pilots, and zero forcing."""
    used, pilots, data = link.used_carriers, link.pilot_carriers, link.data_carriers
    powers, basis = learn(link)

    # Least squares on each subcarrier. What lies in the weak eigenvectors is noise alone.
    rough = np.fft.fft(packet.y_source, norm="ortho")[used] / link.source_training[used]
    parts = basis.conj().T @ rough
    noise = np.mean(np.abs(parts[: len(used) // 4]) ** 2)
    signal = powers.clip(0) * np.mean(np.abs(rough) ** 2)
    response = np.zeros(link.carriers, complex)
    response[used] = basis @ (parts * signal / (signal + noise))

    spectra = np.fft.fft(packet.y_data, norm="ortho")
    expected = link.known[-link.data_symbols :, pilots] * response[pilots]
    turn = np.angle(np.sum(spectra[:, pilots] * expected.conj(), axis=1, keepdims=True))
    # `variance` makes the likelihood ratios trust a faded subcarrier less.
    return phy.PacketEstimate(
        symbols=spectra[:, data] * np.exp(-1j * turn) / response[data],
        variance=noise / np.abs(response[data]) ** 2,
    )
